"""Prints the tables of docs/performance.md: python -m benchmarks [PART...]"""

import sys
from pathlib import Path

from benchmarks import filters, lmdb_store, miss_share, sql_store, web
from benchmarks.harness import duration, print_ratios, print_table
from bloomguard import KERNEL

PARTS = ["filters", "lmdb", "sqlite", "postgresql", "web"]


def main(parts):
    if unknown := set(parts) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()}: choose from {' '.join(PARTS)}")
    print(f"bloomguard on the {KERNEL} kernel")
    curves, scaling = {}, []
    if "filters" in parts:
        print_ratios(filters.rows())
    if "lmdb" in parts:
        print_ratios(lmdb_store.rows())
        curves["LMDB txn.get"] = lmdb_store.by_miss_share(miss_share.SHARES)
        scaling += lmdb_store.scaling()
    for name in ("SQLite", "PostgreSQL"):
        if name.lower() in parts:
            with sql_store.database(name) as database:
                curves[f"{name} session.get"] = database.by_miss_share(miss_share.SHARES)
                print_ratios(database.rows())
                scaling += database.scaling()
    if "postgresql" in parts:
        print_ratios([sql_store.writer_under_flood()])
    if "web" in parts:
        print_table(web.HEADER, web.table_rows())
    if curves:
        miss_share.report(curves, Path("build/miss-share.png"))
        rows = (
            [work, f"{keys:,}", duration(seconds), f"{size / 1e6:.1f} MB", f"{peak / 1e6:.1f} MB"]
            for work, keys, seconds, size, peak in scaling
        )
        print_table(["work", "keys", "time", "filter", "peak memory while building"], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or PARTS)

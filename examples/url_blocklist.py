"""A URL blocklist on LMDB. Nearly every URL is allowed, and those are answered from memory.

python examples/url_blocklist.py STORE load blocked.txt    # one URL a line; replaces the list
python examples/url_blocklist.py STORE check URL...        # exits with 1 if any is blocked
"""

import argparse
import codecs
import hashlib
import re
import sys
import unicodedata
from pathlib import Path

import bloomguard.lmdb as lmdb

MAP_SIZE = 2**34
MARKS = {  # UTF-32 first: its little-endian mark starts with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))  # marks that editors and pasting leave
ONE_URL = re.compile(r'(?=.*[./])[^\s<>"]+')


def clean(url):
    return unicodedata.normalize("NFC", url.translate(INVISIBLE).strip())


def key_of(url):
    """A digest, because a URL can be longer than an LMDB key."""
    return hashlib.sha256(url.encode(errors="surrogateescape")).digest()


def read_urls(path, encoding=None):
    data = path.read_bytes()
    encoding = encoding or next(
        (e for e, marks in MARKS.items() if data.startswith(marks)), "utf-8"
    )
    urls = set()
    for number, line in enumerate(data.decode(encoding, "replace").splitlines(), 1):
        url = clean(line)
        if "\ufffd" in url or "\0" in url:
            raise ValueError(f"{path}, line {number}: not {encoding} text; give its --encoding")
        if not url or url.startswith("#"):
            continue
        if not ONE_URL.fullmatch(url):  # a heading, a table or a failed download, say
            raise ValueError(f"{path}, line {number}: expected one URL, not {url[:60]!r}")
        urls.add(url)
    return urls


def load(store, path, encoding, allow_empty):
    urls = read_urls(path, encoding)
    if not (urls or allow_empty):
        raise ValueError(f"{path} has no URLs, so the list is unchanged; --allow-empty empties it")
    with lmdb.open(store, map_size=MAP_SIZE, background=False) as env:
        with env.begin(write=True) as txn:
            txn.drop(env.open_db(), delete=False)
            txn.cursor().putmulti((key_of(url), b"") for url in urls)
        env.guard.rebuild()  # saved at close, so every later `check` starts ready
    print(f"{len(urls)} URLs are blocked")
    return 0


def check(store, urls):
    with lmdb.open(store, readonly=True) as env:
        blocked = [env.get(key_of(clean(url))) is not None for url in urls]
    for url, is_blocked in zip(urls, blocked, strict=True):
        print("blocked" if is_blocked else "allowed", url)
    return int(any(blocked))


def main():
    parser = argparse.ArgumentParser(description="A URL blocklist on LMDB.")
    parser.add_argument("store")
    commands = parser.add_subparsers(dest="command", required=True)
    loading = commands.add_parser("load")
    loading.add_argument("file", type=Path)
    loading.add_argument("--encoding", help="if it is not UTF-8 and has no byte-order mark")
    loading.add_argument("--allow-empty", action="store_true", help="even if it has no URLs")
    commands.add_parser("check").add_argument("urls", nargs="+")
    args = parser.parse_args()
    try:
        if args.command == "load":
            return load(args.store, args.file, args.encoding, args.allow_empty)
        return check(args.store, args.urls)
    except (OSError, ValueError, LookupError, lmdb.Error) as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    sys.exit(main())

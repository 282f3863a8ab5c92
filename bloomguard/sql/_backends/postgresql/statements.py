"""The statements by which a worker reads a key's log, in schema version 2.

Each ends with the same checks, as further columns. They hold names and ids, but never a key.
"""

import hashlib

from bloomguard.sql._backends.base import POLL_LIMIT
from bloomguard.sql._backends.postgresql.catalog import table_sql
from bloomguard.sql._backends.postgresql.position import Partitions
from bloomguard.sql._keys.kinds import Kinds
from bloomguard.sql._keys.spec import KeySpec

_NOW = "pg_catalog.pg_current_snapshot()"
_SINCE = "$1::text::pg_snapshot"


class Statements:
    def __init__(
        self,
        home: str,
        tag: str,
        spec: KeySpec,
        relation: int,
        state: str,
        checks: dict[str, str],
    ) -> None:
        """`checks` has the text that each of some expressions must give."""
        self.state = state
        self.checked = list(checks.values())
        also = "".join(f", {sql}" for sql in checks)
        self.poll = f"SELECT {home}.poll_{tag}($1, $2, $3::text::bigint){also}"

        inside = f"{home}.inside_{tag}($1, $2, $3, pg_catalog.to_regclass($4::text))"
        self.inside = f"pg_catalog.concat(pg_catalog.json_build_array({inside}{also}))"
        self.table = table_sql(spec)

        # The same as `poll` without a window, spelt out, to spare the server the function.
        log = f"SELECT entry FROM {home}.readable_{tag} WHERE xid"
        new = (
            f"{log} >= pg_catalog.pg_snapshot_xmax({_SINCE}) "
            f"AND xid < pg_catalog.pg_snapshot_xmax({_NOW})"
        )
        ended = (
            f"{log} = ANY (ARRAY(SELECT id FROM pg_catalog.pg_snapshot_xip({_SINCE}) id "
            f"WHERE pg_catalog.pg_visible_in_snapshot(id, {_NOW})))"
        )
        watched = f"'{relation}'::regclass, '{home}.log_{tag}'::regclass"
        namesake = (
            "false"
            if spec.schema
            else "CASE WHEN EXISTS (SELECT FROM pg_catalog.pg_class WHERE relname = $2::text::name "
            f"AND oid <> {relation}) THEN {home}.has_namesake({relation}) END"
        )
        # Another state gets another statement, in case no DDL has made the server plan again.
        version = hashlib.sha256(state.encode()).hexdigest()[:8]

        def bare(entries: str) -> str:
            return (
                f"SELECT /* bloomguard.poll {version} */ pg_catalog.concat({_NOW}), "
                f"CASE WHEN false AND {home}.record_{tag}() IS NULL THEN NULL "
                f"ELSE {home}.state_when_planned('{tag}', {watched}) END, "
                f"pg_catalog.concat({namesake}), pg_catalog.concat("
                f"pg_catalog.array_to_json(ARRAY({entries} LIMIT {POLL_LIMIT}))){also}"
            )

        self.bare_poll = bare(new)
        self.bare_poll_after_running = bare(f"{new} UNION ALL {ended}")


def partitions_check(home: str, tag: str, relation: int, partitions: Partitions) -> str:
    """It names each partition, so that DDL on any of them discards the statement's plan."""
    named = ", ".join(f"'{oid}'::regclass" for oid in [relation, *partitions.oids()])
    return f"{home}.partitions_when_planned('{tag}', ARRAY[{named}])"


def labels_check(kinds: Kinds) -> str | None:
    """Renaming an enum's label discards no plan, so the labels' versions are read each time."""
    types = ", ".join(str(int(kind.type)) for kind in kinds if kind.type)
    versions = f"SELECT xmin FROM pg_catalog.pg_enum WHERE enumtypid IN ({types}) ORDER BY oid"
    return f"pg_catalog.concat(ARRAY({versions}))" if types else None

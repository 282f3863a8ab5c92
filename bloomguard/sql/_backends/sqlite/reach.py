"""What SQLite's catalog says of where a write can lead."""

from bloomguard.sql._backends.reach import Cascade, quiet_tables
from bloomguard.sql._backends.sqlite.raw import RawConnection
from bloomguard.sql._keys.spec import KeySpec

# A temporary table hides one of the same name.
_TABLES = """
    WITH everything AS (
        SELECT *, 0 AS is_temporary FROM main.sqlite_master
        UNION ALL SELECT *, 1 FROM sqlite_temp_master)
    SELECT t.name, t.rootpage > 0 AND NOT t.is_temporary AND NOT EXISTS (
        SELECT 1 FROM everything WHERE type = 'trigger' AND tbl_name = t.name COLLATE NOCASE
            AND name NOT GLOB 'bloomguard_*')
    FROM everything t WHERE t.type IN ('table', 'view')"""
_CASCADES = """
    SELECT k."table", t.name,
        k.on_update NOT IN ('NO ACTION', 'RESTRICT') OR k.on_delete IN ('SET NULL', 'SET DEFAULT')
    FROM main.sqlite_master t, pragma_foreign_key_list(t.name) k
    WHERE t.type = 'table' AND t.rootpage > 0 AND NOT (
        k.on_update IN ('NO ACTION', 'RESTRICT') AND k.on_delete IN ('NO ACTION', 'RESTRICT'))"""


def quiet_names(db: RawConnection, spec: KeySpec) -> frozenset[str]:
    tables = [(name, bool(is_plain)) for name, is_plain in db.rows(_TABLES)]
    return quiet_tables(tables, [Cascade(*row) for row in db.rows(_CASCADES)], spec.table)


def generated_columns(db: RawConnection, spec: KeySpec) -> set[str]:
    sql = "SELECT lower(name) FROM pragma_table_xinfo(?) WHERE hidden"
    return {name for (name,) in db.rows(sql, (spec.table,))}

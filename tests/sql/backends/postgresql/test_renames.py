"""What can be renamed without a lock on the table changes no key unseen, and moves no right."""

import pytest
from psycopg.errors import InsufficientPrivilege
from sqlalchemy import Column, Enum, MetaData, String, Table, func

from tests.support.models import User
from tests.support.postgres import replace_body
from tests.support.site import total

pytestmark = pytest.mark.slow

PROVIDER = Enum("x", "github", name="provider")
logins = Table("logins", MetaData(), Column("provider", PROVIDER), Column("name", String)).c
RENAME = "ALTER TYPE provider RENAME VALUE 'twitter' TO 'x'"
ADD = "INSERT INTO logins VALUES ('twitter', 'ann')"
# What the writer does before the rename, and what after it.
WRITERS = {
    "insert": (ADD, "SELECT"),
    "update": ("UPDATE logins SET name = 'ann'", "SELECT"),
    "with the old label in its cache": (
        "PREPARE copy (text) AS INSERT INTO logins SELECT provider, $1 FROM logins LIMIT 1; "
        + "EXECUTE copy (NULL); " * 8,  # so that the next takes no new lock, which would refresh it
        "EXECUTE copy ('ann')",
    ),
}


@pytest.mark.parametrize(
    ("writer", "proved"), [*((name, True) for name in WRITERS), ("insert", False)]
)
def test_a_label_that_is_renamed_under_a_writer(pg, writer, proved):
    pg.outside(
        "CREATE TYPE provider AS ENUM ('twitter', 'github')",
        "CREATE TABLE logins (provider provider, name text)",
        "INSERT INTO logins VALUES ('twitter', 'bob')",
    )
    key = (logins.provider, logins.name)
    guard = pg.guard(key, quiet_window=0)
    if not proved:
        replace_body(pg, "bloomguard.labels_in_use", "BEGIN RETURN NULL; END")
        replace_body(pg, "bloomguard.labels_of", "BEGIN RETURN ''; END")
    before, after = WRITERS[writer]
    with pg.connect() as connection:
        connection.execute(f"BEGIN; {before}")
        pg.outside(RENAME)
        guard.rebuild()
        connection.execute(f"{after}; COMMIT")
    for worker in (guard, pg.new_guard(key)):
        assert worker.wait_ready()
        assert worker.missing(key, [("x", "ann")]) == ([] if proved else [("x", "ann")])


def test_a_key_of_enums_is_logged_without_gaps(pg, caplog):
    pg.outside(
        "CREATE TYPE provider AS ENUM ('x', 'github'); CREATE DOMAIN known AS provider",
        "CREATE TABLE logins (provider provider, name text, other known)",
    )
    key = (logins.provider, logins.name)
    guard = pg.guard(key, Table("logins", MetaData(), Column("other", PROVIDER)).c.other)
    pg.outside(
        "INSERT INTO logins VALUES ('x', 'ann', 'x')",
        "UPDATE logins SET name = 'bob', other = 'github'",
    )
    assert guard.missing(key, [("x", "bob"), ("x", "cy")]) == [("x", "cy")]
    assert total(guard, "skipped") == 1
    entries = "SELECT bloomguard.read_log(tag, '1:1:') FROM bloomguard.filters"
    assert sorted(e for (e,) in pg.outside(entries) if not e.startswith("saved")) == [
        *("=github", "=x", "=x\x1fann", "=x\x1fbob")
    ]


def test_a_collation_that_takes_the_name_of_the_columns(pg):
    pg.outside(
        "CREATE COLLATION mine (locale = 'C.UTF-8'); CREATE COLLATION other (locale = 'C')",
        "CREATE TABLE logins (name text COLLATE mine); INSERT INTO logins VALUES ('')",
    )
    pg.guard(func.lower(logins.name)).close()
    pg.outside(
        "ALTER COLLATION mine RENAME TO former; ALTER COLLATION other RENAME TO mine",
        "INSERT INTO logins VALUES ('É'); UPDATE logins SET name = 'Ж' WHERE name = ''",
    )
    entries = pg.outside("SELECT bloomguard.read_log(tag, '1:1:') FROM bloomguard.filters")
    assert {"=é", "=ж"} <= {entry for (entry,) in entries}


@pytest.mark.parametrize(
    "takes_the_name",
    [
        "CREATE VIEW users AS SELECT id FROM private",
        "CREATE TABLE users (LIKE private)",
        "ALTER TABLE part_0 RENAME TO users",
    ],
)
def test_rights_on_what_takes_a_tables_name_are_no_rights_to_its_keys(pg, new_role, takes_the_name):
    pg.partition_users(2)
    pg.guard(User.email).close()
    tag = pg.tag("email")
    pg.outside("ALTER TABLE users RENAME TO private", takes_the_name)
    pg.outside("INSERT INTO private VALUES (150, 'secret')")
    role = new_role("SELECT, DELETE")
    for source in (f"readable_{tag}", f"read_log('{tag}', '1:1:')", f"read_saved('{tag}')"):
        with pytest.raises(InsufficientPrivilege):
            role.outside(f"SELECT * FROM bloomguard.{source}")

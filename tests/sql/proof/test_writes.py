"""Every way to write a key, from this session or from anywhere else, is seen."""

import shutil
import subprocess
import threading

import pytest
from sqlalchemy import func, insert, literal, select, text, update
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import IntegrityError, InvalidRequestError, PendingRollbackError

from tests.support.models import User
from tests.support.site import Raised, bypass_reasons, total
from tests.support.tools import require

ROW = {"id": 50, "email": "u50@example.com"}
RAW = "INSERT INTO users (id, email) VALUES (50, 'u50@example.com')"


def upsert(session):
    dialect = postgresql if session.bind.dialect.name == "postgresql" else sqlite
    statement = (
        dialect.insert(User).values(id=5).on_conflict_do_update(index_elements=["id"], set_=ROW)
    )
    session.execute(statement)


def change_object(session):
    user = session.get(User, 5)
    user.id, user.email = ROW.values()


def through_driver(session):
    session.get(User, 1)
    session.connection().connection.cursor().execute(RAW)


WRITES = {
    "pending": lambda s: s.add(User(**ROW)),
    "flushed": lambda s: (s.add(User(**ROW)), s.flush()),
    "merged": lambda s: s.merge(User(**ROW)),
    "changed object": change_object,
    "core": lambda s: s.execute(insert(User.__table__).values(ROW)),
    "connection": lambda s: s.connection().execute(insert(User), ROW),
    "executemany": lambda s: s.execute(insert(User), [ROW, {"id": 51, "email": "x"}]),
    "returning": lambda s: s.scalars(insert(User).returning(User), [ROW, {"id": 51}]).all(),
    "bulk mappings": lambda s: s.bulk_insert_mappings(User, [ROW]),
    "bulk objects": lambda s: s.bulk_save_objects([User(**ROW)]),
    "upsert": upsert,
    "from select": lambda s: s.execute(
        insert(User).from_select(ROW, select(*map(literal, ROW.values())))
    ),
    "update": lambda s: s.execute(update(User).where(User.id == 5).values(ROW)),
    "text": lambda s: s.execute(text(RAW)),
    "text after with": lambda s: s.execute(text(f"WITH x AS (SELECT 1) {RAW}")),
    "driver sql": lambda s: s.connection().exec_driver_sql(RAW),
    "driver cursor": through_driver,
}


@pytest.mark.parametrize("write", WRITES)
@pytest.mark.parametrize("kind", ["sqlite", "sqlite-memory", "psycopg"])
def test_a_write_is_found_in_its_transaction_and_after_it(open_site, kind, write):
    site = open_site(kind)
    site.guard()
    with site.Session() as session:
        assert session.get(User, 50) is None
        WRITES[write](session)
        assert session.scalar(select(User.id).filter_by(email=ROW["email"])) == 50
        session.expunge_all()
        assert session.get(User, 50)
        session.commit()
    assert site.finds(50)
    assert site.skips()


def test_another_connections_commits_are_found_at_once(any_site):
    guard = any_site.guard()
    for n in range(100, 130):
        assert not any_site.finds(n)
        any_site.add_users(n, n)
        assert any_site.finds(n)
    assert total(guard, "skipped") == 60


def test_a_row_from_the_sqlite3_shell_is_found(lite):
    require(shutil.which("sqlite3"), "the sqlite3 shell")
    lite.guard()
    assert lite.skips()
    subprocess.run(["sqlite3", "-cmd", ".timeout 30000", lite.url.database, RAW], check=True)
    assert lite.finds(50)


def test_a_rolled_back_delete_leaves_the_key(any_site):
    guard = any_site.guard()
    with any_site.Session() as session:
        session.delete(session.get(User, 5))
        session.flush()
        assert session.get(User, 5) is None
    guard.rebuild()
    assert any_site.finds(5)


def test_skipping_goes_on_after_a_write_and_after_its_rollback(any_site):
    guard = any_site.guard()
    with any_site.Session() as session:
        session.execute(text(RAW))
        assert session.get(User, 60) is None
        session.rollback()
        session.get(User, 1)
        assert session.get(User, 60) is None
        assert (total(guard, "skipped"), bypass_reasons(guard)) == (2, set())


def test_a_function_that_writes_is_not_taken_for_a_read(pg):
    pg.outside(f"CREATE FUNCTION sign_up() RETURNS int LANGUAGE sql AS $$ {RAW} RETURNING id $$")
    pg.guard()
    for call in (select(func.sign_up()), text('SELECT /* x */ "sign_up" ()')):
        with pg.Session() as session:
            session.execute(call)
            assert session.get(User, 50)


def test_after_a_failed_flush_lookups_raise_as_without_a_guard(any_site):
    any_site.guard()
    with any_site.Session() as session:
        session.add(User(id=60, email="u1@example.com"))
        with pytest.raises(IntegrityError):
            session.flush()
        with pytest.raises(PendingRollbackError):
            session.get(User, 99)


def test_after_a_failed_read_postgresql_still_refuses(pg):
    pg.guard()

    def fail_then_look(session):
        with pytest.raises(Exception, match="division"):
            session.execute(text("SELECT 1 / 0"))
        return session.get(User, 99)

    assert isinstance(pg.agrees(fail_then_look)[0], Raised)


def test_a_skip_begins_the_transaction_as_a_query_would(any_site):
    any_site.guard()
    assert any_site.agrees(lambda s: (s.get(User, 99), s.in_transaction())) == ([None, True], True)
    with any_site.Session(autobegin=False) as session, pytest.raises(InvalidRequestError):
        session.get(User, 99)
    with any_site.Session() as session, session.begin():
        session.commit()
        with pytest.raises(InvalidRequestError):
            session.get(User, 99)


def test_savepoints(any_site):
    any_site.guard()
    with any_site.Session.begin() as session:
        with session.begin_nested():
            session.execute(text(RAW))
        attempt = session.begin_nested()
        session.add(User(id=51, email="u51@example.com"))
        assert session.get(User, 51)
        attempt.rollback()
        assert session.get(User, 50)
        assert session.get(User, 51) is None
    assert any_site.finds(50)
    assert not any_site.finds(51)


def test_an_object_in_the_identity_map_is_returned_though_its_row_is_gone(site):
    guard = site.guard()
    with site.Session(expire_on_commit=False) as session:
        user = session.get(User, 5)
        session.commit()
        site.outside("DELETE FROM users WHERE id = 5")
        guard.rebuild()
        assert session.get(User, 5) is user
        with pytest.raises(InvalidRequestError, match="Could not refresh"):
            session.refresh(user)
    assert bypass_reasons(guard) == {"refresh"}


def test_a_transaction_from_before_attach_is_not_trusted(any_site):
    guard = any_site.new_guard()
    guard.install()
    with any_site.Session() as session:
        session.connection().connection.cursor().execute(RAW)
        guard.attach(any_site.Session)
        assert session.get(User, 50)


def test_a_session_on_someones_open_connection_sees_its_writes(any_site):
    any_site.guard()
    with any_site.engine.connect() as connection:
        connection.connection.cursor().execute(RAW)
        with any_site.Session(bind=connection) as session:
            assert session.get(User, 50)


def test_threads_find_each_others_commits(site):
    guard = site.guard()
    committed, wrong = [], []

    def sign_up_and_look(first):
        for n in range(first, first + 40):
            with site.Session.begin() as session:
                session.add(User(id=n))
            committed.append(n)
            for newest in committed[-3:]:
                with site.Session() as session:
                    if session.get(User, -n) or not session.get(User, newest):
                        wrong.append(newest)

    threads = [threading.Thread(target=sign_up_and_look, args=[n * 100]) for n in range(1, 5)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert (len(committed), wrong) == (160, [])
    assert total(guard, "skipped")

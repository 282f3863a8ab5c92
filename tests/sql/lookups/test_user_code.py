"""The application's own code is called as often as it is without a guard."""

import collections

import pytest
from sqlalchemy import bindparam, event, select
from sqlalchemy.orm import Session, sessionmaker

from tests.support.models import Lowercase, Token, User
from tests.support.site import total

LOOKUPS = {
    "get": lambda session, n: session.get(User, n),
    "select": lambda session, n: session.scalar(select(User).filter_by(id=n)),
    "query": lambda session, n: session.query(User).filter_by(id=n).first(),
    "core": lambda s, n: s.execute(select(User.__table__).filter_by(id=n)).all(),
}


def write(site, session):
    session.add(User(id=70))
    session.flush()


BEFORE = {
    "nothing": lambda site, session: None,
    "a write": write,
    "an unflushed change": lambda site, session: session.add(User(id=70)),
    "a savepoint": lambda site, session: session.begin_nested(),
    "another's commit": lambda site, session: site.outside("REPLACE INTO users (id) VALUES (50)"),
}


@pytest.mark.parametrize("guards", [1, 2])
@pytest.mark.parametrize("has_listener", [False, True])
def test_get_bind_and_listeners(open_site, has_listener, guards):
    site, calls = open_site("sqlite-wal"), collections.Counter()

    class Routing(Session):
        def get_bind(self, mapper=None, clause=None):
            calls["get_bind"] += 1
            return site.engine

    guarded, plain = sessionmaker(class_=Routing), sessionmaker(class_=Routing)
    attached = [site.new_guard(User.id) for _ in range(guards)]
    for guard in attached:
        guard.install()
        guard.attach(guarded)
    for sessions in (guarded, plain) if has_listener else ():
        event.listen(sessions, "do_orm_execute", lambda state: calls.update(["listener"]))

    def counts(sessions):
        found = {}
        for before, prepare in BEFORE.items():
            for name, look_up in LOOKUPS.items():
                for n in (1, 50, 99):
                    with sessions() as session:
                        prepare(site, session)
                        calls.clear()
                        look_up(session, n)
                        found[before, name, n] = dict(calls)
        return found

    assert counts(guarded) == counts(plain)
    assert total(attached[0], "skipped") >= 12


def test_a_parameters_function(open_site):
    site, calls = open_site("sqlite"), []
    site.guard(User.id)
    value = bindparam("id", callable_=lambda: calls.append(1) or 99)
    assert site.run(lambda session: session.scalar(select(User).filter_by(id=value)))[0] is None
    assert len(calls) == 1


def test_a_types_conversion_is_called_once_more_only_if_the_statement_is_sent(
    open_site, monkeypatch
):
    calls = []

    def convert(self, value, dialect):
        calls.append(value)
        return value.lower()

    monkeypatch.setattr(Lowercase, "process_bind_param", convert)
    site = open_site("sqlite")
    site.guard(Token.handle)
    calls.clear()
    for handle in ("Nobody", "Zoë"):
        site.run(lambda session, h=handle: session.scalar(select(Token).filter_by(handle=h)))
    assert calls == ["Nobody", "Zoë", "Zoë"]

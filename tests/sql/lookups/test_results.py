"""A skipped statement's result does all that a real one does."""

import pickle

import pytest
from sqlalchemy import event, exists, func, select
from sqlalchemy.ext.horizontal_shard import ShardedSession
from sqlalchemy.orm import Session, joinedload, selectinload, sessionmaker

from tests.support.models import Post, User
from tests.support.site import Site, comparable, total

users = User.__table__
STATEMENTS = {
    "entity": lambda n: select(User).filter_by(id=n),
    "joined": lambda n: select(User).filter_by(id=n).options(joinedload(User.posts)),
    "entity and column": lambda n: select(User, User.age).filter_by(id=n),
    "columns": lambda n: select(User.id, User.email.label("mail")).filter_by(id=n),
    "core": lambda n: select(users).where(users.c.id == n),
    "count": lambda n: select(func.count()).select_from(User).filter_by(id=n),
    "core exists": lambda n: select(exists().where(users.c.id == n).label("found")),
}


def closed_by(ending):
    return lambda result: (ending(result), result.fetchone())


USES = {
    "all": lambda r: r.unique().all(),
    "one": lambda r: r.unique().one(),
    "one_or_none": lambda r: r.unique().one_or_none(),
    "scalar_one": lambda r: r.unique().scalar_one(),
    "scalars": lambda r: r.unique().scalars(-1).all(),
    "mappings": lambda r: [sorted(row) for row in r.unique().mappings()],
    "tuples": lambda r: r.unique().tuples().all(),
    "columns": lambda r: r.columns(0),
    "named column": lambda r: r.columns(next(iter(r.keys()))),
    "fetchmany": lambda r: [r.unique().fetchmany(2), r.fetchone()],
    "partitions": lambda r: list(r.unique().partitions(2)),
    "freeze": lambda r: r.unique().freeze()(),
    "pickle": lambda r: pickle.loads(pickle.dumps(r.unique().freeze()))(),
    "closed": lambda r: (r.closed, r.close(), r.closed),
    "after close": closed_by(lambda r: r.close()),
    "after first": closed_by(lambda r: r.unique().first()),
    "with": lambda r: r.__enter__().unique().all(),
    "core attributes": lambda r: (r.rowcount, r.returns_rows, r.is_insert, r.returned_defaults),
    "inserted key": lambda r: r.inserted_primary_key,
}


@pytest.fixture(params=["sqlite", "psycopg"])
def site(request, open_site):
    site = open_site(request.param)
    site.guard(User.id)
    return site


def differences(site, actions):
    """By name, the actions that were not skipped, or whose outcome the guard changed."""
    outcomes = {name: (site.run(a), site.run(a, site.Plain)) for name, a in actions.items()}
    return {
        name: (guarded, plain)
        for name, ((guarded, sent), (plain, plain_sent)) in outcomes.items()
        if guarded != plain or len(sent) >= len(plain_sent)
    }


def test_every_use_of_every_kind_of_result(site):
    actions = {
        (kind, name): lambda session, make=make, use=use: use(session.execute(make(99)))
        for kind, make in STATEMENTS.items()
        for name, use in USES.items()
    }
    assert differences(site, actions) == {}


def test_it_has_every_public_attribute_but_the_cursors(site):
    for make in STATEMENTS.values():
        with site.Session() as guarded, site.Plain() as plain:
            lacking = set(dir(plain.execute(make(99)))) - set(dir(guarded.execute(make(99))))
        public = {name for name in lacking if not name.startswith("_")}
        assert public <= {
            "chunks",
            "dynamic_yield_per",
            "connection",
            "context",
            "cursor",
            "cursor_strategy",
            "splice_horizontally",
            "splice_vertically",
        }


def test_merging_in_any_order(site):
    def merged(session, make, ids, read):
        first, *others = (session.execute(make(n)) for n in ids)
        return read(first.merge(*others))

    reads = {"rows": lambda r: r, "scalars": lambda r: r.unique().scalars().all()}
    actions = {
        (kind, ids, name): lambda s, given=(make, ids, read): merged(s, *given)
        for kind, make in STATEMENTS.items()
        for ids in [(99, 1), (1, 99), (98, 99), (98, 1, 99, 2), (1, 99, 2)]
        for name, read in reads.items()
    }
    assert differences(site, actions) == {}


def test_a_sharded_session_with_a_guard_for_each_shard(tmp_path, closing):
    shards = {name: closing(Site(f"sqlite:///{tmp_path / name}")).fill() for name in "ab"}
    shards["a"].add_users(50, 50)
    shards["b"].add_users(60, 60)
    options = {
        "class_": ShardedSession,
        "shards": {name: site.engine for name, site in shards.items()},
        "shard_chooser": lambda *_, **__: "a",
        "identity_chooser": lambda *_, **__: list(shards),
        "execute_chooser": lambda *_: list(shards),
    }
    guarded, plain = sessionmaker(**options), sessionmaker(**options)
    guards = [site.new_guard(User.id) for site in shards.values()]
    for guard in guards:
        guard.install()
        guard.attach(guarded)

    def answers(sessions, n):
        with sessions() as session:
            results = [
                session.execute(STATEMENTS[kind](n)) for kind in ("entity", "columns", "count")
            ]
            return comparable([session.get(User, n), *results])

    for n in (50, 60, 70):
        assert answers(guarded, n) == answers(plain, n)
    assert answers(guarded, 60)[0] == (User, (60,))
    assert all(total(guard, "skipped") for guard in guards)


@pytest.mark.parametrize("attached_to", ["factory", "Session", "factory with a listener"])
def test_yield_per_with_selectinload(open_site, attached_to):
    site = open_site("sqlite")
    statement = select(User).options(selectinload(User.posts)).order_by(User.id)

    def posts(session):
        users = session.scalars(statement.execution_options(yield_per=2))
        return [len(user.posts) for user in users]

    guard = site.new_guard(User.id, Post.author_id)
    guard.install()
    guard.attach(Session if attached_to == "Session" else site.Session)
    if "listener" in attached_to:
        event.listen(site.Session, "do_orm_execute", lambda state: None)
    assert site.run(posts)[0] == [2, 2, 0, 0, 0]
    assert site.run(lambda session: session.get(User, 50)) == (None, [])


def test_yield_per_with_selectinload_of_an_unguarded_table(open_site):
    """Before SQLAlchemy 2.0.50, our listener made this fail just by being there."""
    site = open_site("sqlite")
    guard = site.new_guard(User.id)
    guard.install()
    guard.attach(Session)
    statement = select(User).options(selectinload(User.posts)).execution_options(yield_per=2)
    assert site.run(lambda s: sum(len(user.posts) for user in s.scalars(statement)))[0] == 4

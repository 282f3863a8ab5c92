"""Of a long IN list only the maybes are sent, and the rows are the same."""

from sqlalchemy import Column, Integer, MetaData, Table, bindparam, event, func, select, tuple_
from sqlalchemy.orm import joinedload, selectinload, subqueryload, with_loader_criteria

from tests.support.drivers import DRIVERS, on_drivers
from tests.support.models import Follow, Post, User

IDS = [*range(1000, 1100), 2, 4, 2, *range(1100, 1150)]
NAMED = bindparam("ids", expanding=True)
listed = select(User.id).where(User.id.in_(IDS)).order_by(User.id)
named = select(User.id).where(User.id.in_(NAMED)).order_by(User.id)
pairs = tuple_(Follow.a, Follow.b).in_([(n, "y") for n in IDS])
users = select(User).where(User.id.in_(IDS)).order_by(User.id)

SHORTENED = {
    "select": lambda s: s.execute(listed),
    "scalar": lambda s: s.scalar(listed),
    "limit": lambda s: s.execute(listed.limit(1).offset(1)),
    "parameter": lambda s: s.execute(named, {"ids": IDS}),
    "tuple as parameter": lambda s: s.execute(named, {"ids": tuple(IDS)}),
    "connection": lambda s: s.connection().execute(listed),
    "connection with parameter": lambda s: s.connection().execute(named, {"ids": IDS}),
    "query": lambda s: s.query(User).filter(User.id.in_(IDS), User.age > 22).all(),
    "count": lambda s: s.scalar(select(func.count()).where(User.id.in_(IDS))),
    "pairs": lambda s: s.execute(select(Follow).where(pairs)),
    "part of a key": lambda s: s.execute(select(Follow).where(Follow.b == "y", Follow.a.in_(IDS))),
    "selectinload": lambda s: [
        len(user.posts) for user in s.scalars(users.options(selectinload(User.posts)))
    ],
    "after a write": lambda s: (s.add(User(id=1050)), s.execute(listed).all()),
}
# Here the list matters elsewhere too, or lies out of reach.
OTHERS = {
    "used twice": lambda s: s.execute(
        named.add_columns((User.age + 1000).in_(NAMED)), {"ids": IDS}
    ),
    "same condition twice": lambda s: s.execute(listed.add_columns(listed.whereclause)),
    "params": lambda s: s.execute(named.params(ids=IDS)),
    "subquery": lambda s: s.query(User).filter(User.id.in_(IDS)).count(),
    "subqueryload": lambda s: [
        len(user.posts) for user in s.scalars(users.options(subqueryload(User.posts)))
    ],
    "criteria": lambda s: [
        len(user.posts)
        for user in s.scalars(
            select(User)
            .where(User.id.in_(NAMED))
            .order_by(User.id)
            .options(joinedload(User.posts))
            .options(with_loader_criteria(Post, (Post.id + 1000).in_(NAMED))),
            {"ids": IDS},
        ).unique()
    ],
}


def record_parameter_counts(site):
    counts = []
    event.listen(site.engine, "before_cursor_execute", lambda *call: counts.append(len(call[3])))
    return counts


@on_drivers(*DRIVERS)
def test_only_the_maybes_are_sent(site, subtests):
    guard = site.fill().guard(User.id, (Follow.a, Follow.b))
    guard.attach(site.engine)
    counts = record_parameter_counts(site)
    for has_listener in (False, True):
        if has_listener:
            event.listen(site.Session, "do_orm_execute", lambda state: None)
        for name, form in (SHORTENED | OTHERS).items():
            with subtests.test(name, has_listener=has_listener):
                counts.clear()
                outcome, _ = site.agrees(form)
                assert outcome
                assert not isinstance(outcome, type)
                assert max(counts) < 10 or name in OTHERS


@on_drivers("pysqlite")
def test_a_list_of_pairs_beside_a_third_column(site):
    table = Table("triples", MetaData(), *(Column(name, Integer) for name in "abc"))
    table.create(site.engine)
    site.outside("INSERT INTO triples VALUES (50, 51, 7)")
    site.guard(tuple(table.c))
    counts = record_parameter_counts(site)
    wanted = tuple_(table.c.a, table.c.b).in_([(n, n + 1) for n in range(100)])
    statement = select(table).where(wanted, table.c.c == 7)
    assert site.agrees(lambda s: s.execute(statement).all())[0] == [[50, 51, 7]]
    assert counts == [3]


@on_drivers("pysqlite", "psycopg")
def test_a_commit_just_before_the_query_is_seen_whole(site):
    site.fill().guard(User.id)

    def move_a_key(*call):
        site.outside("UPDATE users SET id = 1050 WHERE id = 4")

    event.listen(site.engine, "before_cursor_execute", move_a_key, once=True)
    assert site.run(lambda session: session.scalars(listed).all())[0] == [2, 1050]

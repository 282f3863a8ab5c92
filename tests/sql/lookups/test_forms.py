"""Which statements are skipped. Each is also compared with the unguarded answer."""

import operator
import uuid

import pytest
from sqlalchemy import (
    Column,
    Integer,
    MetaData,
    String,
    Table,
    and_,
    bindparam,
    cast,
    column,
    delete,
    exists,
    func,
    lambda_stmt,
    literal,
    literal_column,
    or_,
    select,
    text,
    true,
    tuple_,
    union_all,
)
from sqlalchemy.exc import NoResultFound
from sqlalchemy.orm import (
    Bundle,
    aliased,
    joinedload,
    load_only,
    selectinload,
    subqueryload,
    with_loader_criteria,
    with_polymorphic,
)

from bloomguard.sql._statements import plans
from tests.support.models import (
    ALL_KEYS,
    TOKEN_ID,
    Engineer,
    Follow,
    Manager,
    Person,
    Post,
    Token,
    User,
)
from tests.support.site import Raised

users = User.__table__
Other, OtherFollow, OtherEngineer = aliased(User), aliased(Follow), aliased(Engineer)
Anyone = with_polymorphic(Person, "*")


def email(n):
    return f"u{n}@example.com"


def by_id(n):
    return select(User).where(User.id == n)


# Each takes a session and a number: 2 is present everywhere, and 99 nowhere.
SKIPPED = {
    "get": lambda s, n: s.get(User, n),
    "get_one": lambda s, n: s.get_one(User, n),
    "get tuple": lambda s, n: s.get(User, (n,)),
    "get dict": lambda s, n: s.get(User, {"id": n}),
    "get options": lambda s, n: s.get(User, n, options=[joinedload(User.posts)]),
    "get populate": lambda s, n: s.get(User, n, populate_existing=True),
    "get composite": lambda s, n: s.get(Follow, (n, "y")),
    "entity": lambda s, n: s.execute(by_id(n)),
    "columns": lambda s, n: s.execute(select(User.id, User.age.label("x")).filter_by(id=n)),
    "expressions": lambda s, n: s.execute(
        select(func.lower(User.email), User.age + 1).filter_by(id=n)
    ),
    "bundle": lambda s, n: s.execute(select(Bundle("b", User.id, User.age)).where(User.id == n)),
    "core": lambda s, n: s.execute(select(users, users.c.age + 1).where(users.c.id == n)),
    "scalar": lambda s, n: s.scalar(select(User).where(User.email == email(n))),
    "scalars": lambda s, n: s.scalars(by_id(n)).all(),
    "mappings": lambda s, n: [
        dict(m) for m in s.execute(select(User.age).filter_by(id=n)).mappings()
    ],
    "one": lambda s, n: s.execute(by_id(n)).one(),
    "result columns": lambda s, n: s.execute(select(User.id, User.age).filter_by(id=n)).columns(
        User.age
    ),
    "frozen": lambda s, n: s.execute(by_id(n)).freeze()(),
    "query first": lambda s, n: s.query(User).filter_by(email=email(n)).first(),
    "query one": lambda s, n: s.query(User).filter(User.id == n).one(),
    "query one_or_none": lambda s, n: s.query(User.age).filter(User.id == n).one_or_none(),
    "query all": lambda s, n: s.query(User, User.age).filter(User.id == n).all(),
    "query get": lambda s, n: s.query(User).get(n),
    "query params": lambda s, n: s.query(User).filter(User.id == bindparam("n")).params(n=n).all(),
    "reversed": lambda s, n: s.execute(select(User).where(literal(n) == User.id)),
    "bindparam": lambda s, n: s.execute(by_id(bindparam("n")), {"n": n}),
    "bindparam overridden": lambda s, n: s.execute(by_id(bindparam("n", 98)), {"n": n}),
    "params": lambda s, n: s.execute(by_id(bindparam("n", 98)).params(n=n)),
    "alias": lambda s, n: s.execute(select(Other).where(Other.id == n)),
    "and": lambda s, n: s.execute(
        by_id(n).where(and_(User.age > 0, or_(User.age < 90, User.id == 1)))
    ),
    "second key": lambda s, n: s.execute(by_id(2).where(User.email == email(n))),
    "join": lambda s, n: s.execute(
        select(Post).join(Post.author).where(User.id == n).order_by(Post.id)
    ),
    "order limit": lambda s, n: s.execute(by_id(n).order_by(User.age.desc()).limit(3).offset(0)),
    "distinct": lambda s, n: s.execute(by_id(n).distinct()),
    "joinedload": lambda s, n: s.execute(by_id(n).options(joinedload(User.posts))),
    "joinedload limit": lambda s, n: s.execute(by_id(n).options(joinedload(User.posts)).limit(1)),
    "selectinload": lambda s, n: s.execute(
        by_id(n).options(selectinload(User.posts), load_only(User.age))
    ),
    "subqueryload": lambda s, n: s.execute(by_id(n).options(subqueryload(User.posts))),
    "criteria": lambda s, n: s.execute(
        select(User).options(with_loader_criteria(User, User.id == n))
    ),
    "any": lambda s, n: s.execute(by_id(n).where(User.posts.any())),
    "counted posts": lambda s, n: s.execute(
        select(
            select(func.count(Post.id)).where(Post.author_id == User.id).scalar_subquery(), User.id
        ).where(User.id == n)
    ),
    "in": lambda s, n: s.execute(select(User).where(User.id.in_([97, n, 98]))),
    "in bindparam": lambda s, n: s.execute(
        select(User).where(User.id.in_(bindparam("n"))), {"n": [n]}
    ),
    "in tuples": lambda s, n: s.execute(
        select(Follow).where(tuple_(Follow.b, Follow.a).in_([("y", n), ("y", 1), ("x", 2)]))
    ),
    "exists": lambda s, n: s.execute(select(exists().where(User.id == n))),
    "query exists": lambda s, n: s.query(s.query(User).filter_by(id=n).exists()).scalar(),
    "count": lambda s, n: s.execute(select(func.count()).select_from(User).where(User.id == n)),
    "count column": lambda s, n: s.scalar(select(func.count(Post.id)).where(Post.author_id == n)),
    "query count": lambda s, n: s.query(User).filter_by(id=n).count(),
    "count text": lambda s, n: s.scalar(
        select(func.count(text("1"))).select_from(User).filter_by(id=n)
    ),
    "or": lambda s, n: s.execute(select(User).where(or_(User.id == n, User.email == "nobody"))),
    "or, the last": lambda s, n: s.execute(
        select(User).where((User.id == 98) | User.id.in_([97]) | (User.email == email(n)))
    ),
    "or of ands": lambda s, n: s.execute(
        select(User).where(or_(and_(User.age > 0, User.id == n), User.id == 98), User.age < 90)
    ),
    "or within a composite": lambda s, n: s.execute(
        select(Follow).where(Follow.a == n, or_(Follow.b == "x", Follow.b == "y"))
    ),
    "or counted": lambda s, n: s.query(User).filter((User.id == n) | (User.id == 98)).count(),
    "non-unique": lambda s, n: s.execute(select(Post).filter_by(author_id=n).order_by(Post.id)),
    "composite": lambda s, n: s.execute(select(Follow).where(Follow.b == "y", Follow.a == n)),
    "composite with in": lambda s, n: s.execute(
        select(Follow).filter_by(a=n).where(Follow.b.in_(["x", "y"]))
    ),
    "uuid": lambda s, n: s.get(Token, uuid.UUID(int=TOKEN_ID.int + n - 2)),
    "bytes": lambda s, n: s.execute(select(Token).filter_by(digest=bytes([n - 2, 255, 92]))),
    "decorated": lambda s, n: s.execute(select(Token).filter_by(handle="ZOË" + "!" * (n - 2))),
    "bigint": lambda s, n: s.execute(select(Token).filter_by(big=2**62 + n - 2)),
    "joined get": lambda s, n: s.get(Engineer, n),
    "joined id": lambda s, n: s.execute(select(Engineer).where(Engineer.id == n)),
    "joined column": lambda s, n: s.execute(select(Engineer).filter_by(badge=f"e{n}")),
    "joined alias": lambda s, n: s.execute(select(OtherEngineer).filter_by(badge=f"e{n}")),
    "single table": lambda s, n: s.get(Manager, n + 1),
    "polymorphic": lambda s, n: s.execute(select(Anyone).where(Anyone.id == n)),
}

ANSWERED_BY_DATABASE = {
    "max": select(func.max(User.age)).where(User.id == 99),
    "two counts": select(func.count(), func.count(User.age)).where(User.id == 99),
    "count plus one": select(func.count(User.id) + 1).where(User.id == 99),
    "count limit": select(func.count(User.id)).where(User.id == 99).limit(0),
    "text aggregate": select(literal_column("count(*)")).where(User.id == 99),
    "unknown aggregate": select(func.total(User.age)).where(User.id == 99),
    "window": select(func.count().over()).where(User.id == 99),
    "aggregate of outer": select(select(func.max(User.age)).correlate(User).scalar_subquery())
    .select_from(User)
    .where(User.id == 99),
    "aggregate subquery": select(select(func.max(User.age)).where(User.id == 99).subquery()),
    "count of aggregate": select(func.count()).select_from(
        select(func.max(User.age)).where(User.id == 99).subquery()
    ),
    "exists of aggregate": select(select(func.count()).where(User.id == 99).exists()),
    "not exists": select(~exists().where(User.id == 99)),
    "exists per row": select(exists().where(User.id == 99)).select_from(Post),
    "exists filtered": select(exists().where(User.id == 99)).where(literal(1) == 2),
    "scalar subquery": select(select(User.age).where(User.id == 99).scalar_subquery()),
    "group by": select(User.age, func.count()).where(User.id == 99).group_by(User.age),
    "having": select(func.count()).where(User.id == 99).having(func.count() == 0),
    "outer join on": select(Post.id).outerjoin(User, User.id == 99).order_by(Post.id),
    "outer join": select(Post.id).outerjoin(Post.author).where(User.id == 99),
    "outer subquery": select(Post.id).select_from(
        Post.__table__.outerjoin(by_id(99).subquery(), literal(1) == 1)
    ),
    "or": select(User).where(or_(User.id == 99, User.id == 2)),
    "or unguarded": select(User).where(or_(User.id == 99, User.age == 22)),
    "or not": select(User).where(or_(User.id == 99, ~(User.id == 98))),
    "or true": select(User).where(or_(User.id == 99, true())),
    "or within or": select(User).where(
        or_(User.id == 99, and_(User.age > 0, or_(User.id == 98, User.id == 2)))
    ),
    "neither": select(User).where(~or_(User.id == 99, User.id == 98)),
    "or across a key": select(Follow).where(or_(Follow.a == 1, Follow.b == "z")),
    "count of other text": select(func.count(text("1) + (1"))).where(User.id == 99),
    "lower of a plain key": select(User).where(func.lower(User.email) == "nobody"),
    "not": select(User).where(~(User.id == 99)),
    "not in": select(User).where(User.id.not_in([99])),
    "compared truth": select(User).where((User.id == 99).is_(False)),
    "text or": by_id(99).where(text("1 = 0 OR 1 = 1")),
    "literal or": by_id(99).where(literal_column("1 = 0 OR 1") == 1),
    "operator or": by_id(99).where((User.age > 99).op("OR", precedence=100)(User.id == 2)),
    "criteria text": by_id(99).options(with_loader_criteria(User, text("1 = 0 OR 1 = 1"))),
    "suffix": select(User.id).where(User.id == 99).suffix_with("OR 1 = 1"),
    "union": union_all(select(User.id).where(User.id == 99), select(Post.id)),
    "dml in cte": by_id(99).add_cte(delete(Post).cte()),
    "text": text("SELECT id FROM users WHERE id = 99"),
    "from_statement": select(User).from_statement(text("SELECT * FROM users WHERE id = 99")),
    "lambda": lambda_stmt(lambda: select(User).where(User.id == 99)),
    "for update": by_id(99).with_for_update(),
    "range": select(User).where(User.id > 99),
    "unguarded column": select(User).where(User.age == 99),
    "part of a key": select(Follow).where(Follow.a == 99),
    "parts from two rows": select(Follow).where(Follow.a == 1, OtherFollow.b == "y"),
    "parts in a subquery": (lambda both: select(both).where(both.c.a == 1, both.c.b == "y"))(
        select(Follow.a, OtherFollow.b).subquery()
    ),
    "shifted in a subquery": (lambda sub: select(sub).where(sub.c.id == 99))(
        select((User.id + 97).label("id")).subquery()
    ),
    "expression": select(User).where(User.id + 97 == 99),
    "function": select(User).where(func.upper(User.email) == "U2@EXAMPLE.COM"),
    "cast": select(User).where(cast(User.id, String) == "2"),
    "collate": select(User).where(User.email.collate("NOCASE") == "U2@EXAMPLE.COM"),
    "loose column": select(User).where(column("age") == 22),
    "digits": by_id("2"),
    "spaced digits": by_id(literal(" 2", Integer)),
    "float": by_id(2.0),
    "bool": by_id(literal(True, Integer)),
    "null": select(User).where(User.email == bindparam("n", None)),
    "is null": select(User).where(User.email == None),  # noqa: E711
    "too large": by_id(2**70),
    "nul": select(User).filter_by(email="a\0b"),
    "surrogate": select(User).filter_by(email="\ud800"),
    "in with a stranger": select(User).where(User.id.in_([99, 2.0])),
    "empty in": select(User).where(User.id.in_([])),
    "unbindable elsewhere": by_id(99).where(User.age == literal(object(), Integer)),
    "callable": by_id(bindparam("called", callable_=lambda: 99)),
    "negative limit": by_id(99).limit(-1),
    "opted out": by_id(99).execution_options(bloomguard=False),
    "yield_per": by_id(99).execution_options(yield_per=2),
    "translated": by_id(99).execution_options(schema_translate_map={None: "elsewhere"}),
}


def test_absent_keys_are_skipped_and_present_ones_found(any_site, subtests):
    any_site.guard(*ALL_KEYS)
    for name, form in SKIPPED.items():
        with subtests.test(name):
            absent, skipped = any_site.agrees(lambda s, form=form: form(s, 99))
            assert skipped
            present, skipped = any_site.agrees(lambda s, form=form: form(s, 2))
            assert not skipped
            assert present != absent
            assert not isinstance(present, type)
            assert not isinstance(absent, type) or absent is NoResultFound


def test_all_else_reaches_the_database(any_site, subtests):
    guard = any_site.guard(*ALL_KEYS)
    for name, statement in ANSWERED_BY_DATABASE.items():
        with subtests.test(name):
            before = sum(stats.skipped for stats in guard.stats().values())
            any_site.agrees(lambda s, statement=statement: s.execute(statement))
            assert sum(stats.skipped for stats in guard.stats().values()) == before


def test_an_integer_beyond_the_column_is_rejected_as_without_a_guard(pg):
    pg.guard()
    outcome, _ = pg.agrees(lambda session: session.get(User, 2**40))
    assert isinstance(outcome, Raised)


def test_parameters_that_could_be_misread(any_site):
    any_site.outside("CREATE TABLE edges (a int, b int)", "INSERT INTO edges VALUES (1, 2)")
    edges = Table("edges", MetaData(), Column("a", Integer), Column("b", Integer))
    any_site.guard(User.id, (edges.c.a, edges.c.b))
    ids = bindparam("ids", expanding=True)
    for statement, parameters in [
        (select(edges).where(edges.c.a.in_(ids), edges.c.b.in_(ids)), {"ids": [1, 2]}),
        (by_id(bindparam("n", 99)), [{"n": 1}]),
    ]:
        assert any_site.agrees(lambda s, call=(statement, parameters): s.execute(*call).all())[0]


def test_a_core_result_has_its_attributes(open_site):
    site = open_site("sqlite")
    site.guard()
    read = operator.attrgetter("returns_rows", "rowcount")
    statement = select(users).where(users.c.id == 99)
    assert site.agrees(lambda s: read(s.execute(statement))) == ([True, -1], True)


def test_get_with_only_part_of_its_key_guarded(any_site):
    any_site.guard(Follow.a)
    assert any_site.agrees(lambda s: s.get(Follow, (9, "x"))) == (None, True)
    assert any_site.agrees(lambda s: s.get(Follow, (1, "x")).b) == ("x", False)
    assert any_site.agrees(lambda s: s.query(Follow).filter_by(a=9).all()) == ([], True)
    pairs = select(Follow).where(tuple_(Follow.a, Follow.b).in_([(8, "x"), (9, "y")]))
    assert any_site.agrees(lambda s: s.scalar(pairs)) == (None, True)


def test_a_missing_parameter_still_raises(any_site):
    any_site.guard()
    statement = by_id(99).where(User.age == bindparam("age"))
    assert isinstance(any_site.agrees(lambda session: session.execute(statement))[0], Raised)


@pytest.fixture
def guard(open_site):
    return open_site("sqlite").guard()


def test_explain_names_the_filter_or_the_obstacle(guard):
    assert guard.explain(by_id(1))
    assert guard.explain(by_id(1)).filters == ("users.id",)
    for name, words in [
        ("max", "aggregate"),
        ("outer join", "outer join"),
        ("for update", "FOR UPDATE"),
        ("not", "no guarded key"),
        ("unknown aggregate", "total"),
        ("text", "not a plain select"),
        ("opted out", "opted_out"),
    ]:
        explanation = guard.explain(ANSWERED_BY_DATABASE[name])
        assert not explanation
        assert words in str(explanation)


def test_whatever_reads_a_guarded_table_is_counted_once(open_site, subtests):
    site = open_site("sqlite")
    guard = site.guard(User.id, Follow.a)
    guard.attach(site.engine)

    def counted():
        return sum(s.skipped + s.passed + sum(s.bypassed.values()) for s in guard.stats().values())

    for name, statement in ANSWERED_BY_DATABASE.items():
        for way in (lambda session: session, lambda session: session.connection()):
            with subtests.test(name):
                before = counted()
                site.run(lambda s, way=way, statement=statement: way(s).execute(statement))
                assert counted() == before + 1
    before = counted()
    site.run(lambda session: session.scalar(select(Post).filter_by(id=99)))
    assert counted() == before


def test_a_shape_is_analysed_once_and_shapes_are_bounded(open_site, monkeypatch):
    monkeypatch.setattr(plans, "_SHAPES_KEPT", 20)
    guard = open_site("sqlite").guard()
    kept = guard._decider.planner._by_shape.cache_info
    for n in range(50):
        guard.explain(by_id(n))
    assert kept().currsize == 1
    for n in range(50):
        guard.explain(select(User.id.label(f"n{n}")).filter_by(id=1))
    assert 1 < kept().currsize <= 20

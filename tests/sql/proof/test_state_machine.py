"""Random writes, savepoints, rebuilds and queries: guarded and unguarded must always agree."""

import contextlib
import enum
import functools
import itertools

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)
from sqlalchemy import (
    CHAR,
    Enum,
    String,
    and_,
    delete,
    exists,
    func,
    insert,
    or_,
    select,
    text,
    tuple_,
    update,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from bloomguard._common.backoff import Backoff
from bloomguard.sql._proof import callers, prover
from tests.support.site import total

pytestmark = pytest.mark.slow

NAMES = ["Ann", "ÉVA", "\u212aim", "IRIS", "ΟΔΟΣ", "straße", "bob", "猫"]
MOODS = [f"mood{n}" for n in range(len(NAMES))]
OWN, FOREIGN = st.integers(0, 4), st.integers(5, 7)  # apart, so that no writer waits for another
ANY = st.integers(0, 7)


class Base(DeclarativeBase):
    pass


class Member(Base):
    __tablename__ = "members"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    name: Mapped[str]
    nick: Mapped[str]
    token: Mapped[str] = mapped_column(CHAR(12))
    mood: Mapped[str] = mapped_column(Enum(*MOODS, name="mood"))
    code: Mapped[str] = mapped_column(String(12))


KEYS = (
    *(Member.id, Member.name, func.lower(Member.name)),
    *(Member.nick, (Member.token, Member.mood, Member.code)),
)


def create_table(site):
    nick, mood, code = "text COLLATE NOCASE", "text", "text"
    if site.is_postgres:
        nick, mood, code = 'text COLLATE "C"', "mood", "code"
        site.outside(f"CREATE TYPE mood AS ENUM {tuple(MOODS)}", "CREATE DOMAIN code varchar(12)")
        if site.outside("SELECT FROM pg_available_extensions WHERE name = 'citext'"):
            site.outside("CREATE EXTENSION citext")
            nick = "citext"
    site.outside(
        f"CREATE TABLE members (id integer PRIMARY KEY, name text, nick {nick}, token char(12), "
        f"mood {mood}, code {code})"
    )


def row_for(run, n):
    """Each run has keys of its own, which no filter has seen."""
    name = f"{NAMES[n]}{run}"
    others = dict.fromkeys(["name", "nick", "token", "code"], name)
    return {"id": 100 * run + n, "mood": MOODS[n], **others}


def insert_sql(row):
    return f"INSERT INTO members ({', '.join(row)}) VALUES {tuple(row.values())}"


def as_member(kind, value):
    return kind("Choice", {"only": value}).only


FILLER = range(-70, 0)  # enough absent values for a list to be shortened
COMPARISONS = [
    lambda row, spell: Member.id == row["id"],
    lambda row, spell: Member.id == as_member(enum.IntEnum, row["id"]),
    lambda row, spell: Member.id > row["id"],
    lambda row, spell: Member.id.in_([row["id"], row["id"] + 1]),
    lambda row, spell: Member.id.in_([*FILLER, *range(row["id"], row["id"] + 4)]),
    lambda row, spell: tuple_(Member.id, Member.name).in_([(row["id"], row["name"])]),
    lambda row, spell: Member.name == spell(row["name"]),
    lambda row, spell: Member.name == as_member(enum.StrEnum, row["name"]),
    lambda row, spell: func.lower(Member.name) == spell(row["name"]),
    lambda row, spell: func.lower(Member.name) == func.lower(spell(row["name"])),
    lambda row, spell: Member.nick == spell(row["nick"]),
    lambda row, spell: and_(
        Member.token == spell(row["token"]), Member.mood == row["mood"], Member.code == row["code"]
    ),
]
SPELLINGS = [str, str.lower, str.upper, "{} ".format]


def combined(operator, *parts):
    return lambda run: operator(*(part(run) for part in parts))


def comparison(compare, n, spell):
    return lambda run: compare(row_for(run, n), spell)


# A condition is a function of the run.
comparisons = st.builds(comparison, st.sampled_from(COMPARISONS), ANY, st.sampled_from(SPELLINGS))
conditions = comparisons | st.recursive(
    comparisons,
    lambda inner: (
        st.builds(combined, st.sampled_from([or_, and_]), inner, inner)
        | inner.map(functools.partial(combined, lambda condition: ~condition))
    ),
    max_leaves=4,
)
SHAPES = [
    lambda where: select(Member.id, Member.name).where(where).order_by(Member.id),
    lambda where: select(Member.name).where(where).order_by(Member.id).limit(1),
    lambda where: select(exists().where(where)),
    lambda where: select(func.count(text("1"))).select_from(Member).where(where),
    lambda where: select(func.max(Member.id)).where(where),
]
INSERTS = [
    lambda s, row: s.add(Member(**row)),
    lambda s, row: (s.add(Member(**row)), s.flush()),
    lambda s, row: s.execute(insert(Member).values(row)),
    lambda s, row: s.execute(insert(Member), [row]),
    lambda s, row: s.bulk_insert_mappings(Member, [row]),
    lambda s, row: s.execute(text(insert_sql(row))),
    lambda s, row: s.connection().exec_driver_sql(insert_sql(row)),
    lambda s, row: s.connection().connection.cursor().execute(insert_sql(row)),
]
UNGUARDED = {"bloomguard": False}


class Application(RuleBasedStateMachine):
    """The oracle is the same session, with the guard switched off for one statement."""

    def __init__(self, site, guard, run):
        super().__init__()
        self.site, self.guard, self.run = site, guard, run
        site.outside("DELETE FROM members")
        self.closing = contextlib.ExitStack()
        self.savepoints = []
        self.writing = self.is_maintained = False

    @initialize(is_plain=st.booleans(), on_connection=st.booleans())
    def open_session(self, is_plain, on_connection):
        """A plain one reaches the guard through the engine."""
        engine, enter = self.site.engine, self.closing.enter_context
        factory = self.site.Plain if is_plain else self.site.Session
        bind = enter(engine.connect()) if on_connection else engine
        self.session = enter(factory(bind=bind))

    def teardown(self):
        self.closing.close()

    def is_free(self, row):
        with self.session.no_autoflush:
            stored = self.session.scalar(select(Member.id).where(Member.id + 0 == row["id"]))
        return not stored and all(new.id != row["id"] for new in self.session.new)

    def forget_objects(self):
        self.session.flush()
        self.session.expunge_all()

    def look_up(self, n, order):
        """In a few ways; or in all, for the one key that every kind of filter can judge."""
        for compare in order[: 2 if n else None]:
            self.query(SHAPES[0], comparison(compare, n, str), on_connection=False)

    @rule(n=OWN, how=st.sampled_from(INSERTS), order=st.permutations(COMPARISONS))
    def insert(self, n, how, order):
        if self.is_free(row := row_for(self.run, n)):
            self.look_up(n, order)
            self.writing = True
            how(self.session, row)
            self.look_up(n, order)

    @rule(n=OWN, order=st.permutations(COMPARISONS), flushes=st.booleans())
    def get_or_create(self, n, order, flushes):
        with contextlib.nullcontext() if flushes else self.session.no_autoflush:
            self.insert(n, INSERTS[0], order)

    @rule(old=OWN, new=OWN)
    def change_keys(self, old, new):
        if self.is_free(row := row_for(self.run, new)):
            self.writing = True
            self.forget_objects()
            self.session.execute(update(Member).filter_by(id=100 * self.run + old).values(row))

    @rule(n=OWN)
    def delete(self, n):
        self.writing = True
        self.forget_objects()
        self.session.execute(delete(Member).filter_by(id=100 * self.run + n))

    @rule()
    def begin_savepoint(self):
        self.writing = True
        self.savepoints.append(self.session.begin_nested())

    @precondition(lambda self: self.savepoints)
    @rule(keep=st.booleans())
    def end_savepoint(self, keep):
        savepoint = self.savepoints.pop()
        savepoint.commit() if keep else savepoint.rollback()

    @rule(commit=st.booleans())
    def end_transaction(self, commit):
        self.session.commit() if commit else self.session.rollback()
        self.session.expunge_all()
        self.savepoints, self.writing = [], False

    @rule(n=FOREIGN, keep=st.booleans(), order=st.permutations(COMPARISONS))
    def write_outside(self, n, keep, order):
        if self.writing and not self.site.is_postgres:  # SQLite has one writer at a time
            self.end_transaction(commit=True)
        row = row_for(self.run, n)
        self.site.outside(f"DELETE FROM members WHERE id = {row['id']}", *[insert_sql(row)] * keep)
        self.look_up(n, order)

    @precondition(lambda self: not self.writing and not self.is_maintained)
    @rule(operation=st.sampled_from(["wait_ready", "verify", "rebuild"]))
    def maintain(self, operation):
        self.is_maintained = self.site.is_postgres  # where it takes too long to do often
        outcome = getattr(self.guard, operation)()
        assert outcome or operation == "rebuild", "the answers differ"

    @precondition(lambda self: self.writing and not (self.site.in_memory or self.is_maintained))
    @rule(key=st.sampled_from(range(len(KEYS))))
    def replace_filter(self, key):
        self.is_maintained = self.site.is_postgres
        guarded = list(self.guard._manager.guarded_keys.values())[key]
        guarded.repairs = Backoff()  # or each would wait twice as long as the last
        guarded.lose(guarded.synced, "a test wants a new one")
        assert self.guard.wait_ready()

    @rule(n=ANY)
    def get(self, n):
        key = 100 * self.run + n
        self.compare(lambda options: self.session.get(Member, key, **options))

    @rule(shape=st.sampled_from(SHAPES), where=conditions, on_connection=st.booleans())
    def query(self, shape, where, on_connection):
        asker = self.session.connection() if on_connection else self.session
        self.compare(lambda options: asker.execute(shape(where(self.run)), **options).all())

    def compare(self, ask):
        guarded = ask({}), len(self.session.new)
        plain = ask({"execution_options": UNGUARDED}), len(self.session.new)
        assert guarded == plain, "the answers differ"


def explore(site, runs):
    create_table(site)
    guard = site.guard(*KEYS, background=False, quiet_window=0.005)
    guard.attach(site.engine)
    numbers = itertools.count(1)
    run_state_machine_as_test(
        lambda: Application(site, guard, next(numbers)),
        settings=settings(
            max_examples=runs,
            stateful_step_count=40,
            derandomize=True,
            database=None,
            deadline=None,
            phases=[Phase.generate],
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
        ),
    )
    return guard


def test_guarded_and_unguarded_agree(any_site):
    guard = explore(any_site, runs=15 if any_site.is_postgres else 30)
    assert total(guard, "skipped") > 50
    assert [(name, s) for name, s in guard.stats().items() if not (s.skipped and s.passed)] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        (prover.Prover, "_doubt_of_commits"),
        (prover.Prover, "_read_own_keys"),
        (callers, "flush_as_a_query_would"),
    ],
    ids=lambda part: part[1],
)
@pytest.mark.parametrize("kind", ["sqlite", "psycopg"])
def test_they_disagree_without_the_proof(open_site, monkeypatch, kind, part):
    monkeypatch.setattr(*part, lambda *arguments: None)
    with pytest.raises(AssertionError, match="the answers differ"):
        explore(open_site(kind), runs=100)  # it stops at the first that fails

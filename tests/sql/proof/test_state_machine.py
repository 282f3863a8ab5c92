"""Random writes, rollbacks, rebuilds and queries: guarded and unguarded must always agree."""

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    precondition,
    rule,
    run_state_machine_as_test,
)
from sqlalchemy import and_, delete, exists, func, insert, or_, select, text, update

from bloomguard.sql._proof import prover
from tests.support.models import User
from tests.support.site import comparable, total

ids = st.integers(100, 111)


def email(n):
    return f"u{n}@example.com"


comparisons = st.one_of(
    ids.map(lambda n: User.id == n),
    ids.map(lambda n: User.email == email(n)),
    st.lists(ids, max_size=3).map(User.id.in_),
    ids.map(lambda n: User.id > n),
)
conditions = comparisons | st.recursive(
    comparisons,
    lambda inner: (
        st.builds(and_, inner, inner) | st.builds(or_, inner, inner) | inner.map(lambda c: ~c)
    ),
    max_leaves=4,
)
SHAPES = [
    lambda where: select(User).where(where).order_by(User.id),
    lambda where: select(User.email).where(where).order_by(User.id).limit(1),
    lambda where: select(exists().where(where)),
    lambda where: select(func.count(User.id)).where(where),
    lambda where: select(func.max(User.id)).where(where),
]
INSERTS = [
    lambda s, row: s.add(User(**row)),
    lambda s, row: s.execute(insert(User).values(row)),
    lambda s, row: s.execute(insert(User), [row]),
    lambda s, row: s.bulk_insert_mappings(User, [row]),
    lambda s, row: s.execute(text("INSERT INTO users (id, email) VALUES (:id, :email)"), row),
    lambda s, row: (
        s.connection()
        .connection.cursor()
        .execute("INSERT INTO users (id, email) VALUES ({id}, '{email}')".format(**row))
    ),
]


class Application(RuleBasedStateMachine):
    """The oracle is the same session, with the guard switched off for one statement."""

    def __init__(self, site, guard):
        super().__init__()
        self.site, self.guard = site, guard
        site.outside("DELETE FROM users WHERE id >= 100")
        guard.rebuild()
        self.session = site.Session()
        self.writing = False

    def teardown(self):
        self.session.close()

    def is_free(self, n):
        return not self.session.scalar(select(User.id).where(User.id + 0 == n))

    @rule(n=ids, how=st.sampled_from(INSERTS))
    def insert(self, n, how):
        if self.is_free(n):
            self.writing = True
            how(self.session, {"id": n, "email": email(n)})

    @rule(old=ids, new=ids)
    def change_key(self, old, new):
        if self.is_free(new):
            self.writing = True
            self.session.expunge_all()
            self.session.execute(update(User).filter_by(id=old).values(id=new, email=email(new)))

    @rule(n=ids)
    def delete(self, n):
        self.writing = True
        self.session.execute(delete(User).filter_by(id=n))

    @rule(commit=st.booleans())
    def end_transaction(self, commit):
        self.session.commit() if commit else self.session.rollback()
        self.session.expunge_all()
        self.writing = False

    @precondition(lambda self: not self.writing)
    @rule(n=ids, keep=st.booleans())
    def write_outside(self, n, keep):
        row = f"INSERT INTO users (id, email) VALUES ({n}, '{email(n)}')"
        self.site.outside(f"DELETE FROM users WHERE id = {n}", *[row] * keep)
        self.session.expunge_all()
        self.get(n)

    @precondition(lambda self: not self.writing)
    @rule(operation=st.sampled_from(["rebuild", "wait_ready", "verify"]))
    def maintain(self, operation):
        outcome = getattr(self.guard, operation)()
        assert outcome or operation == "rebuild"

    @rule(n=ids)
    def get(self, n):
        guarded = self.session.get(User, n)
        plain = self.session.get(User, n, execution_options={"bloomguard": False})
        assert guarded is plain, "the answers differ"

    @rule(shape=st.sampled_from(SHAPES), where=conditions)
    def query(self, shape, where):
        guarded = comparable(self.session.execute(shape(where)))
        plain = self.session.execute(shape(where), execution_options={"bloomguard": False})
        assert guarded == comparable(plain), "the answers differ"


def explore(site):
    guard = site.guard(background=False)
    run_state_machine_as_test(
        lambda: Application(site, guard),
        settings=settings(
            max_examples=30,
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
    assert total(explore(any_site), "skipped") > 20


@pytest.mark.parametrize(
    "part", [(prover.Prover, "_doubt_of_commits"), (prover.Prover, "_read_own_keys")]
)
@pytest.mark.parametrize("kind", ["sqlite", "psycopg"])
def test_they_disagree_without_the_proof(open_site, monkeypatch, kind, part):
    monkeypatch.setattr(*part, lambda *arguments: None)
    with pytest.raises(AssertionError, match="the answers differ"):
        explore(open_site(kind))

"""Every lookup of a guarded key is counted once, against that key, and nothing else is."""

import pytest
from sqlalchemy import bindparam, inspect, select
from sqlalchemy.orm import aliased

from tests.support.models import Base, Post, User

BY_ID = select(User.age).where(User.id == bindparam("n"))
OTHER = aliased(User)


def counted(guard):
    return {
        name: stats.skipped + stats.passed + sum(stats.bypassed.values())
        for name, stats in guard.stats().items()
    }


@pytest.fixture(params=["session", "engine", "both"])
def attached(request, open_site):
    site = open_site("sqlite")
    guard = site.new_guard()
    guard.install()
    for target in {"session": [site.Session], "engine": [site.engine]}.get(
        request.param, [site.engine, site.Session]
    ):
        guard.attach(target)
    return site, guard


@pytest.mark.parametrize(
    "look_up",
    [
        lambda session, n: session.execute(BY_ID, [{"n": n}]),
        lambda session, n: session.execute(BY_ID, [{"n": n}, {"n": n}]),
        lambda session, n: session.execute(BY_ID, {"another": n}),
        lambda session, n: session.get(User, [n]),
        lambda session, n: session.get(User, {"id": n}),
        lambda session, n: session.execute(select(User.age).where(User.id == n, OTHER.id == n)),
    ],
)
def test_however_its_values_are_given(attached, look_up):
    site, guard = attached
    for n in (1, 99):
        site.run(lambda session, n=n: look_up(session, n))
    assert counted(guard) == {"users.id": 2, "users.email": 0}


def test_a_list_of_one_set_of_parameters_is_skipped(attached):
    site, _ = attached
    assert site.run(lambda session: session.execute(BY_ID, [{"n": 99}]).all()) == ([], [])


def test_while_a_key_rests_beside_other_tables_and_keys(attached):
    site, guard = attached
    with site.Session() as session:
        for n in range(400):
            assert session.scalar(select(User.age).where(User.id == 1))
            assert session.scalar(select(Post.id).where(Post.id == 1))
            assert session.get(Post, 99) is None
            if n % 4 == 0:
                assert session.scalar(select(User.age).where(User.email == "?")) is None
        assert counted(guard) == {"users.id": 400, "users.email": 100}
        assert guard.stats()["users.id"].bypassed["resting"] > 100
        for _ in range(100):
            assert session.scalar(select(User.age).where(User.id == 99)) is None
    assert counted(guard) == {"users.id": 500, "users.email": 100}
    assert guard.stats()["users.id"].skipped >= 69
    assert guard.stats()["users.email"].skipped == 100


def test_a_guard_that_is_attached_later_sees_a_shape_that_concerned_nobody(lite):
    def look_up(session):
        return session.scalar(select(Post).where(Post.id == 99)), session.get(Post, 99)

    lite.guard(User.id)
    assert [lite.agrees(look_up)[1] for _ in range(2)] == [False, False]
    lite.guard(Post.id)
    assert lite.agrees(look_up)[1]


def test_create_all_after_the_guard_leaves_sqlite_skipping(lite):
    guard = lite.guard(User.id)
    Base.metadata.create_all(lite.engine)
    assert not inspect(lite.engine).has_table("nothing")
    assert inspect(lite.engine).get_columns("users")
    assert (lite.skips(), guard.stats()["users.id"].bypassed) == (True, {})

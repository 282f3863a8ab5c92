"""A `creator=` that lends a connection which the application also uses, as a framework's may."""

import contextlib

import pytest
from sqlalchemy import NullPool

from bloomguard import BloomguardError
from tests.support.models import User
from tests.support.site import total

KINDS = ["sqlite", "psycopg", "psycopg2", "pymysql"]


@pytest.fixture(params=KINDS)
def lender(request, open_site):
    """A site, its guarded worker and that one's guard, and the worker's only connection."""
    site = open_site(request.param)
    options = {"triggers": False, "max_staleness": 600} if site.is_mysql else {}
    site.guard(User.id, **options).close()
    dialect, arguments = site.engine.dialect, site.engine.dialect.create_connect_args(site.url)
    base = type(sample := dialect.connect(*arguments[0], **arguments[1]))
    sample.close()
    kept = type("Kept", (base,), {"close": lambda self: None})
    if request.param == "psycopg":
        lent = kept.connect(site.dsn)
    else:
        lent = kept(site.dsn) if site.is_postgres else kept(*arguments[0], **arguments[1])
    worker, guard = site.worker(
        User.id,
        engine_options={"poolclass": NullPool, "creator": lambda: lent},
        background=False,
        **options,
    )
    assert guard.wait_ready(60)
    yield site, worker, guard, lent
    guard.close()
    base.close(lent)


CALLS = {
    "missing": lambda guard: guard.missing(User.id, [1, 99]),
    "rebuild": lambda guard: guard.rebuild(),
    "verify": lambda guard: guard.verify(),
    "wait_ready": lambda guard: guard.wait_ready(0.05),
}


@pytest.mark.parametrize("ending", ["commit", "rollback"])
def test_the_applications_transaction_is_left_to_the_application(lender, ending):
    site, _, guard, lent = lender
    for row, call in enumerate(CALLS.values(), 50):
        lent.cursor().execute(f"INSERT INTO users (id, email) VALUES ({row}, 'u{row}')")
        with contextlib.suppress(BloomguardError):
            call(guard)
        getattr(lent, ending)()
    stored = [row for (row,) in site.outside("SELECT id FROM users WHERE id >= 50 ORDER BY id")]
    assert stored == ([50, 51, 52, 53] if ending == "commit" else [])


def test_inside_it_missing_still_answers_and_maintenance_names_the_cause(lender):
    _, _, guard, lent = lender
    lent.cursor().execute("INSERT INTO users (id, email) VALUES (50, 'u50')")
    assert guard.missing(User.id, [1, 99]) == [99]
    with pytest.raises(BloomguardError, match="inside a transaction"):
        guard.rebuild()


def test_the_guard_leaves_no_transaction_of_its_own_on_it(lender):
    _, _, guard, _ = lender
    for calls in (1, 2):
        assert guard.missing(User.id, [1, 99]) == [99]
        assert total(guard, "skipped") == calls
        guard.rebuild()

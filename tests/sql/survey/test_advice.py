import pytest
from sqlalchemy import Column, Float, MetaData, String, Table, func, or_, select, update

from bloomguard.sql import Guard, Survey
from bloomguard.sql._survey.advice import Circumstances, advise
from bloomguard.sql._survey.tally import Tally
from tests.support.models import Follow, User
from tests.support.site import total
from tests.support.waiting import eventually


def a_minute_of(*, lookups, found=0, commits=0, beside_writes=0, each=0.0004, on=None, **doubts):
    """Given as rates a second."""
    tally = Tally(None, (), (), 60 * lookups, 60 * lookups * each, 60 * found)
    tally.skippable = 60 * (lookups - found - sum(doubts.values()))
    tally.beside_writes = 60 * beside_writes
    tally.doubts = {why: 60 * count for why, count in doubts.items()}
    usual = {"all_commits": 60 * commits, "rows": 50_000}
    usual |= {"has_quiet_windows": True, "has_triggers": True}
    return advise(tally, Circumstances(seconds=60, commits=60 * commits, **usual | (on or {})))


@pytest.mark.parametrize(
    ("rates", "pays", "window", "words"),
    [
        ({"lookups": 30, "commits": 1}, True, 0.25, "rarely written"),
        ({"lookups": 30, "commits": 50}, True, None, "max_staleness=1"),
        ({"lookups": 5}, True, None, "would skip 100%"),
        ({"lookups": 100, "found": 70}, True, 0.25, "would skip 30%"),
        ({"lookups": 100, "found": 70, "commits": 5}, False, None, "70% of its lookups find"),
        ({"lookups": 30, "other_conditions": 30}, True, 0.25, "up to 100%"),
        ({"lookups": 0.5, "each": 0.05}, True, None, "would skip"),
        ({"lookups": 0.5}, False, None, "next to nothing"),
        ({"lookups": 0.1}, False, None, "too few"),
        ({"lookups": 100, "found": 90}, False, None, "90% of its lookups find a row"),
        ({"lookups": 100, "own_writes": 95}, False, None, "only 5%"),
        ({"lookups": 100, "unknown_connection": 100}, False, None, "survey.attach"),
        ({"lookups": 99, "commits": 99, "beside_writes": 99}, False, None, "beside writes"),
        ({"lookups": 30, "commits": 500}, False, None, "cost its writers more"),
    ],
)
def test_advice(rates, pays, window, words):
    advice = a_minute_of(**rates)
    assert (advice.pays, advice.options.get("quiet_window")) == (pays, window)
    assert words in advice.why


@pytest.mark.parametrize(
    ("facts", "objection"),
    [
        ({}, None),
        ({"rows": 200_000}, "scanning 200,000 rows"),
        ({"rows": None}, "could not be counted"),
        ({"all_commits": 60}, "writes too often"),
    ],
)
def test_advice_about_scans(facts, objection):
    only_scans = a_minute_of(lookups=30, on={"has_triggers": False, **facts})
    assert (objection or "unseen for 5 s") in only_scans.why
    assert only_scans.options == ({} if objection else {"triggers": False, "max_staleness": 5})
    elsewhere = a_minute_of(lookups=30, on=facts)
    assert ("triggers=False" in elsewhere.why) == (objection is None)
    assert elsewhere.options == {"quiet_window": 0.25}


def test_the_lines_can_be_pasted_and_then_skip(site, survey_of):
    bans = Table("bans", MetaData(), Column("name", String))
    bans.create(site.engine)

    def work():
        with site.Session() as session:
            for n in range(100, 200):
                session.get(Follow, (n, "x"))
                session.scalar(select(User).where(User.email == f"u{n}"))
                session.scalar(select(bans).where(bans.c.name == f"u{n}"))
                session.scalar(select(User.age).where(User.id == 1))

    with survey_of(site) as survey:
        work()
    report = survey.report()
    assert str(report).endswith(report.code)
    assert "users.id would not pay: 100% of its lookups find a row." in str(report)
    names = {"Guard": Guard, "User": User, "Follow": Follow, "bans": bans}
    names |= {"engine": site.engine, "Session": site.Session}
    exec(report.code, names)
    with names["guard"] as guard:
        work()
        assert set(guard.stats()) == {"follows.a,b", "users.email", "bans.name"}
        assert total(guard, "skipped") > 280
    assert site.is_postgres or "quiet_window" not in report.code


def test_the_lines_for_core_lower_and_or(site):
    users = User.__table__.c

    def work():
        with site.engine.connect() as connection:
            for n in range(100, 200):
                either = or_(func.lower(users.email) == f"u{n}", users.id == n)
                assert connection.scalar(select(users.age).where(either)) is None

    with Survey(site.engine) as survey:
        survey.attach(site.engine)
        work()
    names = {"Guard": Guard, "User": User, "func": func, "engine": site.engine}
    exec(survey.report().code, names)
    with names["guard"] as guard:
        work()
        assert set(guard.stats()) == {"users.lower(email)", "users.id"}
        assert total(guard, "skipped") > 90


def test_the_lines_for_mariadb(open_site, survey_of):
    site = open_site("pymysql")

    def work():
        with site.Session() as session:
            for n in range(100):
                session.scalar(select(User).where(User.email == f"u{n}"))

    with survey_of(site) as survey:
        work()
    code = survey.report().code
    assert code.startswith("guard = Guard(engine, User.email, triggers=False, max_staleness=5)")
    names = {"Guard": Guard, "User": User, "engine": site.engine, "Session": site.Session}
    exec(code, names)
    with names["guard"] as guard:
        eventually(lambda: work() or total(guard, "skipped") > 90)


def test_each_setting_gets_a_guard(pg, survey_of):
    with survey_of(pg) as survey, pg.Session() as session:
        for n in range(100, 300):
            session.get(User, n)
            session.get(Follow, (n, "x"))
        for n in range(100, 130):
            with pg.Plain.begin() as writer:
                writer.add(User(id=n))
    survey._began = survey._ended - 5  # so that the rates do not depend on the machine
    assert survey.report().code.splitlines()[::3] == [
        "guard = Guard(engine, User.id)",
        "quiet_guard = Guard(engine, (Follow.a, Follow.b), quiet_window=0.25)",
    ]


def test_a_lookup_after_each_write_does_not_pay(memory, survey_of):
    with survey_of(memory) as survey, memory.Session() as session:
        for n in range(100, 130):
            session.execute(update(User).values(age=n))
            session.get(User, n)
    assert "beside writes" in survey.report().keys["users.id"].advice


def test_looking_up_what_is_beside_writes_does_not_pay(site, survey_of):
    with survey_of(site) as survey:
        for n in range(100, 130):
            with site.Session.begin() as session:
                assert session.get(User, n) is None
                session.add(User(id=n))
    report = survey.report()
    assert "beside writes" in report.keys["users.id"].advice
    assert str(report).endswith("Nothing would pay.")


def test_a_key_that_install_would_refuse_is_not_advised(site, survey_of):
    table = Table("things", MetaData(), Column("weight", Float), Column("name", String))
    collation = "" if site.is_postgres else "COLLATE RTRIM"  # which the model does not show
    site.outside(f"CREATE TABLE things (weight float, name text {collation})")
    with survey_of(site) as survey, site.Session() as session:
        for n in range(100):
            session.scalar(select(table).where(table.c.weight == n))
            session.scalar(select(table).where(table.c.name == str(n)))
    keys = survey.report().keys
    assert "cannot guard things.weight" in keys["things.weight"].advice
    assert keys["things.weight"].reasons == {"unguardable": 100}
    assert keys["things.name"].pays == site.is_postgres


def test_nothing_seen(memory, survey_of):
    assert "Nothing would pay: no key was looked up" in str(survey_of(memory).report())

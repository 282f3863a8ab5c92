"""The declarations that a report offers are pasted where their comments say, and then run."""

import importlib
import sys

import pytest
from sqlalchemy import create_engine, func, select
from sqlalchemy.orm import sessionmaker

from bloomguard.sql import Survey
from tests.support.site import total

MODELS = """
from sqlalchemy import Column, String, Table
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
{top}

class Base(DeclarativeBase): ...

class Member(Base):
    __tablename__ = "members"
    team: Mapped[int] = mapped_column("team_id", primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    nick: Mapped[str]
    {in_class}

ban_list = Table("bans", Base.metadata, Column("values", String))
{below}
"""


@pytest.fixture
def load_models(tmp_path, monkeypatch):
    def load(**pasted):
        source = MODELS.format(**{"top": "", "in_class": "", "below": "", **pasted})
        (tmp_path / "surveyed_models.py").write_text(source)
        sys.modules.pop("surveyed_models", None)
        importlib.invalidate_caches()
        return importlib.import_module("surveyed_models")

    monkeypatch.syspath_prepend(tmp_path)
    yield load
    del sys.modules["surveyed_models"]


def work(models, Session):
    Member, bans = models.Member, models.ban_list
    with Session() as session:
        for n in range(300):
            session.get(Member, (n, "x"))
            session.scalar(select(Member).where(func.lower(Member.nick) == str(n)))
            session.scalar(select(bans).where(func.lower(bans.c["values"]) == str(n)))


@pytest.mark.parametrize("kind", ["sqlite", pytest.param("psycopg", marks=pytest.mark.slow)])
def test_they_are_complete(load_models, database_url, kind, monkeypatch):
    for threshold in ("_SHARE_THAT_IS_NOTICED", "_SHARE_OF_THE_CLOCK_THAT_IS_NOTICED"):
        monkeypatch.setattr(f"bloomguard.sql._survey.advice.{threshold}", -9)  # so that all pay
    models, engine = load_models(), create_engine(database_url(kind))
    models.Base.metadata.create_all(engine)
    with Survey(engine) as survey:
        work(models, Session := sessionmaker(engine))
    report = survey.report()
    assert report.declarations in str(report)
    top, in_class, below, set_up = report.declarations.split("\n\n", 3)
    assert in_class.startswith("# In class Member")

    models.Base.metadata.drop_all(engine)
    models = load_models(top=top, in_class=in_class.replace("\n", "\n    "), below=below)
    models.Base.metadata.create_all(engine)
    exec(set_up, names := {"engine": engine, "Session": Session})
    with names["guard"] as guard:
        assert guard.wait_ready(60)
        work(models, Session)
        assert set(guard.stats()) == set(report.keys)
        assert len(report.keys) == 3
        assert total(guard, "skipped") > 850
    engine.dispose()

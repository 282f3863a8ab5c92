"""The web examples and the demo. The LMDB examples are tested in tests/lmdb."""

import subprocess
import sys

import flask_migrate
import pytest
import sqlmodel
from sqlalchemy.orm import registry, sessionmaker

from bloomguard import KERNEL
from bloomguard.sql import Guard, Guarded
from examples.flask_app import create_app, db
from tests.support.service import ROOT, migrate, two_workers
from tests.support.site import RATE, total
from tests.support.waiting import eventually


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sqlite", "asyncpg"])
def test_sign_up_on_one_worker_and_read_on_the_other(database_url, kind):
    url = database_url(kind).replace("sqlite:", "sqlite+aiosqlite:")
    migrate(url)
    with two_workers(url) as workers:
        for worker in workers:
            eventually(lambda w=worker: w.call("/users/999") and w.total("skipped"))
        for n in range(1, 21):
            writer, reader = workers[:: 1 if n % 2 else -1]
            user = {"id": n, "email": f"u{n}@example.com"}
            assert reader.call(f"/users/{n}")[0] == 404
            assert writer.call("/users", {"email": user["email"]}) == (201, user)
            assert reader.call(f"/users/{n}") == (200, user)
            assert reader.call(f"/users?email={user['email']}") == (200, user)
        assert writer.call("/users", {"email": user["email"]})[0] == 409
        assert all(worker.total("skipped") > 5 for worker in workers)


@pytest.mark.filterwarnings("ignore:'get_engine' is deprecated")  # in Flask-Migrate's env.py
@pytest.mark.parametrize("kind", ["sqlite", "psycopg"])
@pytest.mark.parametrize("commands", ["create-tables", "db init, db migrate, db upgrade, db check"])
def test_flask(database_url, monkeypatch, tmp_path, kind, commands):
    monkeypatch.setenv("DATABASE_URL", database_url(kind))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.config.fileConfig", lambda *_: None)  # it silences other tests
    app = create_app()
    with app.extensions["guard"] as guard, app.app_context():
        for command in commands.split(", "):
            flask_migrate.Migrate(app, db)  # afresh, as each command's own process would have it
            result = app.test_cli_runner().invoke(args=command, catch_exceptions=False)
            assert result.exit_code == 0, result.output
        assert guard.wait_ready(60)
        client = app.test_client()
        assert client.get("/docs").status_code == 404
        assert client.put("/docs", json={"url": "https://example.com"}).status_code == 204
        assert client.get("/docs").json == {"url": "https://example.com"}
        assert (total(guard, "skipped"), total(guard, "passed")) == (2, 1)
        db.session.remove()
        db.engine.dispose()


class Model(sqlmodel.SQLModel, registry=registry()):
    pass


class Hero(Model, table=True):
    __table_args__ = (Guarded("id"), Guarded("name"))

    id: int = sqlmodel.Field(primary_key=True)
    name: str


def test_sqlmodel(site):
    Model.metadata.create_all(site.engine)
    Session = sessionmaker(site.engine, class_=sqlmodel.Session)
    with Guard(site.engine, Model.metadata, error_rate=RATE) as guard, Session() as session:
        guard.attach(Session)
        assert guard.wait_ready(60)
        named = sqlmodel.select(Hero).where(Hero.name == "Ada")
        assert (session.get(Hero, 1), session.exec(named).all()) == (None, [])
        session.add(Hero(id=1, name="Ada"))
        session.commit()
        assert session.exec(named).one().id == 1
        assert total(guard, "skipped") == 2


@pytest.mark.slow
def test_the_demo():
    done = subprocess.run(
        [sys.executable, ROOT / "examples/demo.py"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert f"on the {KERNEL} kernel" in done.stdout
    for words in ("answers agree", "as fast", "another process wrote"):
        assert done.stdout.count(words) == 2

"""Real libraries give the same answers with a guard, and their misses are skipped.

Each story runs unguarded and then guarded, on emptied tables. Each of its steps gives an answer.
"""

import asyncio
import datetime
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import create_engine, event, func, make_url
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, sessionmaker

from bloomguard.sql import AsyncGuard, Guard
from tests.support.site import RATE, total

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(params=["sqlite", "psycopg"])
def url(request, database_url):
    return make_url(database_url(request.param))


@pytest.fixture
def engine(url):
    engine = create_engine(url)
    yield engine
    engine.dispose()


def selects_on(engine):
    sent = []

    @event.listens_for(engine, "before_cursor_execute")
    def record(connection, cursor, sql, *rest):
        if sql.startswith("SELECT"):
            sent.append(sql)

    return sent


def compare(story, engine, metadata, keys, attach_to):
    """Returns the story's answers, and how many queries the guard has spared it."""
    metadata.create_all(engine)
    sent = selects_on(engine)
    plain, queries = story(), len(sent)
    with engine.begin() as connection:
        for table in reversed(metadata.sorted_tables):
            connection.execute(table.delete())
    with Guard(engine, *keys, error_rate=RATE) as guard:
        guard.install()
        guard.attach(attach_to)
        sent.clear()
        assert story() == plain
        assert queries - len(sent) == total(guard, "skipped")
        return plain, total(guard, "skipped")


def test_fastapi_users(url):
    from fastapi_users import BaseUserManager, UUIDIDMixin, exceptions, schemas
    from fastapi_users.password import PasswordHelper
    from fastapi_users_db_sqlalchemy import SQLAlchemyBaseUserTableUUID, SQLAlchemyUserDatabase
    from pwdlib import PasswordHash
    from pwdlib.hashers.bcrypt import BcryptHasher

    class Base(DeclarativeBase):
        pass

    class Account(SQLAlchemyBaseUserTableUUID, Base):
        pass

    class Manager(UUIDIDMixin, BaseUserManager):
        pass

    async def email_of(call):
        try:
            return (await call).email
        except exceptions.FastAPIUsersException as error:
            return type(error).__name__

    async def story(sessions):
        async with sessions() as session:
            quick = PasswordHelper(PasswordHash([BcryptHasher(rounds=4)]))
            manager = Manager(SQLAlchemyUserDatabase(session, Account), quick)

            def register(email):
                return email_of(manager.create(schemas.BaseUserCreate(email=email, password="x")))

            answers = [
                await register("Ann@example.com"),
                await register("ANN@example.com"),
                await email_of(manager.get_by_email("bob@example.com")),
                await email_of(manager.get(uuid.uuid4())),
            ]
            ann = await manager.get_by_email("ann@EXAMPLE.com")
            answers.append(await email_of(manager.get(ann.id)))
            await manager.delete(ann)
            return answers

    async def main():
        driver = "sqlite+aiosqlite" if url.drivername == "sqlite" else "postgresql+asyncpg"
        engine = create_async_engine(url.set(drivername=driver))
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        sessions = async_sessionmaker(engine, expire_on_commit=False)
        sent = selects_on(engine.sync_engine)
        plain, queries = await story(sessions), len(sent)
        keys = Account.id, func.lower(Account.email)
        async with AsyncGuard(engine, *keys, error_rate=RATE) as guard:
            await guard.install()
            guard.attach(sessions)
            assert await guard.wait_ready(60)
            sent.clear()
            assert await story(sessions) == plain
            assert total(guard, "skipped") == queries - len(sent) == 3
        await engine.dispose()
        return plain

    ann = "Ann@example.com"
    assert asyncio.run(main()) == [ann, "UserAlreadyExists", *["UserNotExists"] * 2, ann]


def test_flask_security(url):
    from flask import Flask
    from flask_security import Security, SQLAlchemyUserDatastore
    from flask_security.models import fsqla_v3
    from flask_sqlalchemy import SQLAlchemy

    app = Flask(__name__)
    app.config.update(
        SQLALCHEMY_DATABASE_URI=url,
        SECRET_KEY="for a test",
        WTF_CSRF_ENABLED=False,
        SECURITY_PASSWORD_SALT="for a test",
        SECURITY_PASSWORD_HASH="plaintext",
        SECURITY_REGISTERABLE=True,
        SECURITY_SEND_REGISTER_EMAIL=False,
        SECURITY_EMAIL_VALIDATOR_ARGS={"check_deliverability": False},
    )
    db = SQLAlchemy(app)
    fsqla_v3.FsModels.set_db_info(db)

    class Role(db.Model, fsqla_v3.FsRoleMixin):
        pass

    class User(db.Model, fsqla_v3.FsUserMixin):
        webauthn = None

    Security(app, SQLAlchemyUserDatastore(db, User, Role))

    def story():
        def post(path, email):
            form = {"email": email, "password": "long enough", "password_confirm": "long enough"}
            reply = app.test_client().post(path, json=form)
            return reply.status_code, reply.json["response"].get("errors")

        return [
            post("/login", "ann@example.com"),
            post("/register", "Ann@example.com"),
            post("/register", "ANN@example.com"),
            post("/login", "aNN@example.com"),
            post("/login", "bob@example.com"),
        ]

    with app.app_context():
        engine = db.engine
    answers, skips = compare(story, engine, db.metadata, [func.lower(User.email)], db.session)
    engine.dispose()
    assert ([status for status, _ in answers], skips) == ([400, 200, 400, 200, 400], 3)


def test_apscheduler(engine):
    from apscheduler.jobstores.sqlalchemy import SQLAlchemyJobStore
    from apscheduler.schedulers.background import BackgroundScheduler

    store = SQLAlchemyJobStore(engine=engine)
    scheduler = BackgroundScheduler(jobstores={"default": store}, timezone=datetime.UTC)
    scheduler.start(paused=True)

    def story():
        answers = []
        for name in ("report", "tidy", "report"):
            job = scheduler.get_job(name)
            answers.append(job and job.id)
            if job is None:
                scheduler.add_job("time:time", "interval", days=1, id=name)
        return answers

    try:
        outcome = compare(story, engine, store.jobs_t.metadata, [store.jobs_t.c.id], engine)
    finally:
        scheduler.shutdown()
    assert outcome == ([None, None, "report"], 2)


def test_advanced_alchemy(engine):
    from advanced_alchemy.base import CommonTableAttributes
    from advanced_alchemy.mixins import UUIDPrimaryKey
    from advanced_alchemy.repository import SQLAlchemySyncRepository

    class Base(CommonTableAttributes, UUIDPrimaryKey, DeclarativeBase):
        pass

    class Tag(Base):
        name: Mapped[str] = mapped_column(unique=True)

    class Tags(SQLAlchemySyncRepository[Tag]):
        model_type = Tag

    sessions = sessionmaker(engine)

    def story():
        with sessions.begin() as session:
            tags = Tags(session=session)
            return [
                [tags.get_or_upsert(name=name)[1] for name in ("red", "blue", "red")],
                [tags.exists(name=name) for name in ("blue", "green")],
                [tags.count(name=name) for name in ("blue", "green")],
                tags.get_one_or_none(id=uuid.uuid4()),
            ]

    outcome = compare(story, engine, Base.metadata, [Tag.id, Tag.name], sessions)
    assert outcome == ([[True, True, False], [True, False], [1, 0], None], 5)


def test_celery_with_one_engine_for_its_results(url, engine):
    from celery import Celery
    from celery.backends.database import DatabaseBackend
    from celery.backends.database.models import Task

    sessions = sessionmaker(engine)

    class OneEngineBackend(DatabaseBackend):
        def ResultSession(self, session_manager=None):
            return sessions()

    worker = Celery(backend=f"db+{url.render_as_string()}", set_as_current=False)
    client = Celery(backend=OneEngineBackend, set_as_current=False)
    client.conf.database_url = engine.url

    def story():
        with ThreadPoolExecutor() as threads:  # each has a backend of its own
            before = threads.submit(lambda: client.AsyncResult("first").state).result()
        worker.backend.mark_as_done("first", 42)
        return before, client.AsyncResult("first").result, client.AsyncResult("second").state

    outcome = compare(story, engine, Task.metadata, [Task.task_id], sessions)
    assert outcome == (("PENDING", 42, "PENDING"), 2)

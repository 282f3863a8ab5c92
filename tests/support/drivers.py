"""Runs one blocking-style test on every driver. For an async one it runs as `run_sync` would."""

import asyncio
import contextlib
import functools
import inspect

import pytest
from sqlalchemy import util
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine
from sqlalchemy.orm import sessionmaker

from bloomguard.sql import AsyncGuard
from tests.support.models import User
from tests.support.site import RATE, Site, total

SQLITE_DRIVERS = ("pysqlite", "aiosqlite")
POSTGRES_DRIVERS = ("psycopg", "psycopg2", "asyncpg", "psycopg_async")
DRIVERS = SQLITE_DRIVERS + POSTGRES_DRIVERS


class TwinSite(Site):
    """Its oracle has an engine of its own, so that the guard can be attached to the other."""

    def __init__(self, url, **engine_options):
        super().__init__(url, **engine_options)
        self.plain_engine = self.new_engine(**engine_options)
        self.Plain = sessionmaker(self.plain_engine)

    def compare(self, guard, action):
        """Assert that guarded and unguarded agree. Returns the outcome, and the skips it took."""
        before = total(guard, "skipped")
        outcome, _ = self.agrees(action)
        return outcome, total(guard, "skipped") - before


class _AsyncSite(TwinSite):
    def new_engine(self, url=None, **options):
        engine = create_async_engine(url or self.url, **options).sync_engine
        self._closing.callback(engine.dispose)
        return engine

    def new_guard(self, *keys, engine=None, **options):
        keys, options = keys or (User.id, User.email), {"error_rate": RATE, **options}
        guard = _Blocking(AsyncGuard(AsyncEngine(engine or self.engine), *keys, **options))
        self._closing.callback(guard.close)
        return guard


class _Blocking:
    def __init__(self, guard):
        self._guard = guard

    def __getattr__(self, name):
        found = getattr(self._guard, name)
        if inspect.iscoroutinefunction(found):
            return lambda *arguments: util.await_only(found(*arguments))
        return found


def on_drivers(*drivers):
    """The test's first argument is a site with an empty database. The others are fixtures."""

    def decorate(test):
        @functools.wraps(test)
        def run(driver, database_url, **fixtures):
            if driver in SQLITE_DRIVERS:
                url = database_url("sqlite").replace("sqlite", f"sqlite+{driver}", 1)
            else:
                url = database_url(driver)
            is_async = "async" in driver or "aio" in driver

            def body():
                with contextlib.closing((_AsyncSite if is_async else TwinSite)(url)) as site:
                    test(site, **fixtures)

            asyncio.run(util.greenlet_spawn(body)) if is_async else body()

        names = ["driver", "database_url", *list(inspect.signature(test).parameters)[1:]]
        run.__signature__ = inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
        )
        return pytest.mark.parametrize("driver", drivers)(run)

    return decorate

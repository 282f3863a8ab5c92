"""An application as a new process starts it: python -m tests.support.new_worker OPTIONS URL...

For each URL and each set of options it makes an engine that has never connected, and prints what
its lookups gave. An async driver's URL is marked by `async:` in front.
"""

import asyncio
import json
import sys
import time

from sqlalchemy import create_engine, select
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import sessionmaker

from bloomguard.sql import AsyncGuard, Guard
from tests.support.models import User

PATIENCE = 60


def look_up(session):
    return [bool(session.get(User, 1)), bool(session.scalar(select(User).filter_by(id=-1)))]


def is_done(guard, deadline):
    return guard.stats()["users.id"].skipped or time.monotonic() > deadline


def run_blocking(url, options):
    engine = create_engine(url)
    sessions, guard = sessionmaker(engine), Guard(engine, User.id, error_rate=1e-9, **options)
    guard.attach(sessions)
    answers, deadline = set(), time.monotonic() + PATIENCE
    while not is_done(guard, deadline):
        with sessions() as session:
            answers.add(tuple(look_up(session)))
        if not options.get("background", True):
            guard.wait_ready()
    return guard, answers


async def run_async(url, options):
    engine = create_async_engine(url)
    sessions = async_sessionmaker(engine)
    guard = AsyncGuard(engine, User.id, error_rate=1e-9, **options)
    guard.attach(sessions)
    answers, deadline = set(), time.monotonic() + PATIENCE
    while not is_done(guard, deadline):
        async with sessions() as session:
            answers.add(tuple(await session.run_sync(look_up)))
        if not options.get("background", True):
            await guard.wait_ready()
    await engine.dispose()
    return guard, answers


if __name__ == "__main__":
    unclosed = []  # as most applications leave them
    for url in sys.argv[2:]:
        for options in json.loads(sys.argv[1]):
            if url.startswith("async:"):
                guard, answers = asyncio.run(run_async(url.removeprefix("async:"), options))
            else:
                guard, answers = run_blocking(url, options)
            unclosed.append(guard)
            print(json.dumps([list(answers), guard.stats()["users.id"].skipped > 0]))

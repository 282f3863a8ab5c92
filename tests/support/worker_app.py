"""A WSGI application whose guard is made before the server forks. It checks itself on request."""

import json
import os

from sqlalchemy import create_engine
from sqlalchemy.orm import sessionmaker

from bloomguard.sql import Guard
from tests.support.models import User
from tests.support.site import RATE

engine = create_engine(os.environ["DATABASE_URL"])
Session = sessionmaker(engine)
guard = Guard(engine, User.id, error_rate=RATE)
guard.attach(Session)
guard.wait_ready()
for _ in range(200):  # so that the parent has a connection for polls, an open window and a thread
    with Session() as session:
        session.get(User, -1)
engine.pool.dispose()  # unlike engine.dispose(), this leaves the guard's connection open
PARENT, SKIPPED_IN_PARENT = os.getpid(), guard.stats()["users.id"].skipped


def application(environment, start_response):
    """/7 says whether user 7 is stored."""
    with Session() as session:
        for _ in range(20):
            session.get(User, -1)
        found = session.get(User, int(environment["PATH_INFO"][1:])) is not None
    stats = guard.stats()["users.id"]
    answer = {
        "found": found,
        "worker": os.getpid(),
        "is_forked": os.getpid() != PARENT,
        "skipped": stats.skipped - SKIPPED_IN_PARENT,
        "bypassed": dict(stats.bypassed),
    }
    body = json.dumps(answer).encode()
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]

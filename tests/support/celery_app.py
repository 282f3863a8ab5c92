"""Celery jobs that look keys up until their time limit. Run this module to send some."""

import contextlib
import os
import sys

from celery import Celery
from celery.exceptions import SoftTimeLimitExceeded

from tests.support.models import User
from tests.support.worker_app import Session, guard

FOLDER = os.environ["HOME"]
app = Celery(broker="filesystem://", backend=f"file://{FOLDER}")
app.conf.broker_transport_options = {
    **dict.fromkeys(["data_folder_in", "data_folder_out", "control_folder"], f"{FOLDER}/queue"),
    "polling_interval": 0.05,
}


@app.task(name="job", soft_time_limit=0.05, time_limit=60)
def job(user_id):
    # Python drops an exception that is raised in a finalizer, and each Session has one.
    dropped = []
    sys.unraisablehook = dropped.append
    with contextlib.suppress(SoftTimeLimitExceeded):
        while not dropped:
            with Session() as session:
                session.get(User, -1)
        raise dropped[0].exc_value
    guard.wait_ready()
    skipped = guard.stats()["users.id"].skipped
    with Session() as session:
        found = [session.get(User, n) is not None for n in (user_id, -1)]
    return [*found, guard.stats()["users.id"].skipped - skipped]


if __name__ == "__main__":
    results = [job.delay(int(n)) for n in sys.argv[1:]]
    print("sent", flush=True)
    print([result.get(120, interval=0.05) for result in results])

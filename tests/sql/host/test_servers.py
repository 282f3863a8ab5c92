"""Real servers, whose workers are forked before or after the guard is made."""

import collections
import concurrent.futures
import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.models import User
from tests.support.postgres import free_port
from tests.support.service import ROOT, Client
from tests.support.tools import require
from tests.support.waiting import eventually

APP = "tests.support.worker_app"
UWSGI = (
    "uwsgi --master --processes 2 --need-app --disable-logging "
    f"--http-socket 127.0.0.1:{{port}} --module {APP} --virtualenv {{prefix}}"
)
GUNICORN = f"gunicorn --workers 2 --bind 127.0.0.1:{{port}} {APP}:application"
SERVERS = {
    "uwsgi": UWSGI,  # it forks from C, and runs none of Python's fork hooks
    "uwsgi --lazy-apps": f"{UWSGI} --lazy-apps",
    **{
        f"gunicorn {worker}{preload}": f"{GUNICORN} -k {worker}{preload}"
        for worker in ("sync", "gthread --threads 3", "gevent")
        for preload in ("", " --preload")
    },
}


@contextlib.contextmanager
def serving(server, url, home):
    """Yields a function that asks one of the workers about a user."""
    port = free_port()
    name, *arguments = [
        word.format(port=port, prefix=sys.prefix) for word in SERVERS[server].split()
    ]
    program = shutil.which(name, path=Path(sys.executable).parent)
    require(program, name)
    environment = {**os.environ, "DATABASE_URL": url.render_as_string(), "HOME": str(home)}

    def ask(user_id):
        with contextlib.closing(Client(port)) as client:
            return client.call(f"/{user_id}")[1]

    def is_up():
        assert process.poll() is None
        with contextlib.suppress(ConnectionRefusedError):
            return ask(1)

    with subprocess.Popen(
        [program, *arguments], cwd=ROOT, env=environment, start_new_session=True
    ) as process:
        try:
            eventually(is_up)
            yield ask
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("server", "kind"), [("uwsgi", "sqlite-wal"), *((server, "psycopg") for server in SERVERS)]
)
def test_each_worker_is_right_and_skips_and_so_is_its_replacement(
    open_site, server, kind, tmp_path
):
    site = open_site(kind)
    site.guard(User.id).close()
    is_forked = server == "uwsgi" or server.endswith("--preload")
    ids, skipped = itertools.count(50), collections.Counter()

    def have_skipped(workers):
        user_id = next(ids)
        assert not any(answer["found"] for answer in threads.map(ask, [user_id] * 3))
        site.add_users(user_id, user_id)
        for answer in threads.map(ask, [user_id] * 3):
            assert (answer["found"], answer["is_forked"]) == (True, is_forked)
            skipped[answer["worker"]] = answer["skipped"]
        return sum(count > 100 for count in skipped.values()) >= workers

    with (
        serving(server, site.url, tmp_path) as ask,
        concurrent.futures.ThreadPoolExecutor() as threads,
    ):
        eventually(lambda: have_skipped(2))
        if is_forked:
            os.kill(next(iter(skipped)), signal.SIGKILL)
            eventually(lambda: not Path(f"/proc/{next(iter(skipped))}").exists())
            eventually(lambda: have_skipped(3))


@pytest.mark.slow
def test_celerys_time_limits_reach_the_jobs_of_its_forked_workers(open_site, tmp_path):
    site = open_site("psycopg")
    site.guard(User.id).close()
    (tmp_path / "queue").mkdir()
    environment = {**os.environ, "DATABASE_URL": site.url.render_as_string(), "HOME": str(tmp_path)}
    options = {"cwd": ROOT, "env": environment}
    app = "tests.support.celery_app"
    worker = f"-m celery -q -A {app} worker -c 2 --without-mingle --without-gossip -l critical"
    sender = [sys.executable, "-m", app, *"1234"]
    with subprocess.Popen(sender, stdout=subprocess.PIPE, text=True, **options) as jobs:
        # Only then the worker: from a broker of files, it could read a half-written message.
        assert jobs.stdout.readline() == "sent\n"
        with subprocess.Popen(
            [sys.executable, *worker.split()], start_new_session=True, **options
        ) as it:
            try:
                said = jobs.stdout.read()
            finally:
                os.killpg(it.pid, signal.SIGKILL)
    assert said.strip() == str([[True, False, 1]] * 4)

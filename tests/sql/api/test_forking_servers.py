"""A guard that is made before a web server forks its workers."""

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
SERVERS = {
    # It forks from C, and runs none of Python's fork hooks.
    "uwsgi": "--master --processes 2 --need-app --disable-logging "
    f"--http-socket 127.0.0.1:{{port}} --module {APP} --virtualenv {{prefix}}",
    "gunicorn": f"--preload --workers 2 --bind 127.0.0.1:{{port}} {APP}:application",
}


@contextlib.contextmanager
def serving(server, url, home):
    """Yields a function that asks one of the workers about a user."""
    program = shutil.which(server, path=Path(sys.executable).parent)
    require(program, server)
    port = free_port()
    arguments = [word.format(port=port, prefix=sys.prefix) for word in SERVERS[server].split()]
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


@pytest.mark.parametrize(
    ("server", "kind"), [("uwsgi", "sqlite-wal"), ("uwsgi", "psycopg"), ("gunicorn", "psycopg")]
)
def test_each_worker_is_right_and_skips_and_so_is_its_replacement(
    open_site, server, kind, tmp_path
):
    site = open_site(kind)
    site.guard(User.id).close()
    ids, skipped = itertools.count(50), collections.Counter()

    def have_skipped(workers):
        user_id = next(ids)
        assert not any(answer["found"] for answer in threads.map(ask, [user_id] * 3))
        site.add_users(user_id, user_id)
        for answer in threads.map(ask, [user_id] * 3):
            assert (answer["found"], answer["is_forked"]) == (True, True)
            skipped[answer["worker"]] = answer["skipped"]
        return sum(count > 100 for count in skipped.values()) >= workers

    with (
        serving(server, site.url, tmp_path) as ask,
        concurrent.futures.ThreadPoolExecutor() as threads,
    ):
        eventually(lambda: have_skipped(2))
        os.kill(next(iter(skipped)), signal.SIGKILL)
        eventually(lambda: not Path(f"/proc/{next(iter(skipped))}").exists())
        eventually(lambda: have_skipped(3))

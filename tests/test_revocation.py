"""The revocation example, on two workers that are processes of their own."""

import contextlib
import http.client
import json
import os
import socket
import subprocess
import sys
import threading
import time

import pytest
from sqlalchemy import NullPool, create_engine

from tests.support.service import ROOT
from tests.support.waiting import eventually


class Worker:
    def __init__(self, port):
        self._port = port

    def call(self, method, path, token=None):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self._port)) as connection:
            connection.request(method, path, headers={"Authorization": f"Bearer {token}"})
            response = connection.getresponse()
            return json.load(response) if response.status == 200 else response.status

    def log_in(self):
        return self.call("POST", "/login/ada")["token"]

    def accepts(self, token):
        answer = self.call("GET", "/me", token)
        assert answer in ({"user": "ada"}, 401)
        return answer != 401

    def stats(self):
        return self.call("GET", "/stats")["revoked_tokens.jti"]


def flask(url, command):
    arguments = [sys.executable, "-m", "flask", "--app", "examples.revocation", command]
    subprocess.run(arguments, cwd=ROOT, env=environment(url), check=True)


def environment(url):
    return {**os.environ, "DATABASE_URL": url, "SECRET_KEY": "for tests"}


@contextlib.contextmanager
def worker(url):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", "gunicorn", "examples.revocation:create_app()"]
        command += ["--bind", f"fd://{listener.fileno()}", "--threads", "2", "--log-level", "error"]
        options = {"cwd": ROOT, "env": environment(url), "pass_fds": [listener.fileno()]}
        with subprocess.Popen(command, **options) as server:
            try:
                yield Worker(listener.getsockname()[1])
            finally:
                server.terminate()


@contextlib.contextmanager
def two_workers(url):
    flask(url, "install")
    with worker(url) as first, worker(url) as second:
        eventually(lambda: first.stats()["state"] == second.stats()["state"] == "ready")
        yield first, second


@contextlib.contextmanager
def kept_busy(workers):
    """So that their quiet windows are open when a logout comes."""
    token, done = workers[0].log_in(), threading.Event()

    def keep_asking():
        while not done.wait(0.02):
            for one in workers:
                one.accepts(token)

    (thread := threading.Thread(target=keep_asking)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def log_out_on_each_in_turn(workers):
    with kept_busy(workers):
        for n in range(6):
            here, there = workers[:: 1 if n % 2 else -1]
            token = here.log_in()
            assert all(there.accepts(token) for _ in range(30))
            assert here.call("POST", "/logout", token) == {}
            assert not there.accepts(token)
            assert not here.accepts(token)
    assert all(one.stats()["skipped"] >= 60 for one in workers)
    return token


@pytest.mark.slow
def test_on_postgresql_a_logout_holds_at_once_and_few_queries_are_sent(database_url, postgres):
    url = database_url("psycopg")
    name = url.rpartition("/")[2]
    postgres.sql(f"ALTER DATABASE {name} SET log_statement = 'all'")

    def statements_logged():
        log = (postgres.home / "log").read_text()
        return log.count("LOG:  statement:") + log.count("LOG:  execute")

    with two_workers(url) as workers:
        token = workers[0].log_in()
        assert all(workers[1].accepts(token) for _ in range(20))
        before, started = statements_logged(), time.monotonic()
        assert all(workers[1].accepts(token) for _ in range(400))
        # Below 12 requests a second, as on a busy machine, no window opens.
        assert before > 0
        assert statements_logged() - before <= 20 + 12 * (time.monotonic() - started)
        log_out_on_each_in_turn(workers)


@pytest.mark.slow
def test_on_sqlite(database_url):
    url = database_url("sqlite")
    with two_workers(url) as workers:
        revoked = log_out_on_each_in_turn(workers)
        assert not workers[0].accepts("forged")
        with create_engine(url, poolclass=NullPool).begin() as connection:
            connection.exec_driver_sql("INSERT INTO revoked_tokens VALUES ('expired', 0)")
        flask(url, "purge")
        assert not workers[0].accepts(revoked)
    with create_engine(url, poolclass=NullPool).connect() as connection:
        assert connection.exec_driver_sql("SELECT count(*) FROM revoked_tokens").scalar() == 6


def test_a_missing_setting_is_named(monkeypatch):
    from examples.revocation import create_app

    monkeypatch.delenv("SECRET_KEY", raising=False)
    with pytest.raises(SystemExit, match="set SECRET_KEY"):
        create_app()

"""Runs the example user service on loopback."""

import contextlib
import http.client
import json
import os
import subprocess
import sys
from pathlib import Path

from tests.support.postgres import free_port
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]


class Client:
    """One kept-alive connection, so one worker."""

    def __init__(self, port):
        self.port = port
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)

    def call(self, path, body=None):
        headers = {"content-type": "application/json"}
        self._connection.request(
            "POST" if body else "GET", path, body and json.dumps(body), headers
        )
        response = self._connection.getresponse()
        return response.status, json.load(response)

    def total(self, counter):
        return sum(stats[counter] for stats in self.call("/stats")[1]["filters"].values())

    def close(self):
        self._connection.close()


def migrate(url):
    command = [sys.executable, "-m", "alembic", "upgrade", "head"]
    subprocess.run(command, cwd=ROOT, env={**os.environ, "DATABASE_URL": url}, check=True)


@contextlib.contextmanager
def two_workers(url, **environment):
    """Yields a client for each of two uvicorn workers that share a port."""
    port, clients = free_port(), {}
    command = [sys.executable, "-m", "uvicorn", "examples.user_service.app:app", "--workers", "2"]
    command += ["--host", "127.0.0.1", "--port", str(port), "--log-level", "warning"]
    command += ["--timeout-keep-alive", "600"]

    def meet_a_worker():
        client = Client(port)
        with contextlib.suppress(OSError):
            if clients.setdefault(client.call("/stats")[1]["worker"], client) is client:
                return len(clients) == 2
        client.close()

    environment = {**os.environ, "DATABASE_URL": url, **environment}
    with subprocess.Popen(command, cwd=ROOT, env=environment) as server:
        try:
            eventually(meet_a_worker)
            yield list(clients.values())
        finally:
            for client in clients.values():
                client.close()
            server.terminate()

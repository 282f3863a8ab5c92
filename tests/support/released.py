"""A worker of release 0.1, in a process of its own. It evaluates each line that it is sent."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
COMMIT = "7b28c23"
PROGRAM = """
import json, sys
from sqlalchemy import create_engine
from sqlalchemy.orm import sessionmaker
import bloomguard
from bloomguard.sql import Guard
from tests.support.models import User

engine = create_engine(sys.argv[1])
Session = sessionmaker(engine)
guard = Guard(engine, User.id, User.email, error_rate=1e-9)
guard.attach(Session)

def finds(*ids):
    with Session() as session:
        return [n for n in ids if session.get(User, n)]

for line in sys.stdin:
    try:
        answer = eval(line)
    except Exception as error:
        answer = f"{type(error).__name__}: {error}"
    print(json.dumps(answer), flush=True)
"""


@contextlib.contextmanager
def released_worker(url, directory):
    """Yields a function that gives an expression's value there, or its error as text."""
    try:
        command = ["git", "archive", COMMIT, "bloomguard"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"the git history lacks {COMMIT}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(directory)
    path = os.pathsep.join([str(directory), str(ROOT), os.environ.get("PYTHONPATH", "")])
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, url.render_as_string()],
        cwd=directory,
        env={**os.environ, "PYTHONPATH": path, "BLOOMGUARD_KERNEL": "python"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def evaluate(expression):
            print(expression, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        try:
            assert Path(evaluate("bloomguard.__file__")).is_relative_to(directory)
            yield evaluate
        finally:
            process.kill()

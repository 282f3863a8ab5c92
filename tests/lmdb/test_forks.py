"""A fork, with or without Python's hooks, can use the store, and its commits are guarded."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.lmdb.helpers import (
    ABSENT,
    BE_PATIENT,
    PATIENCE,
    assert_guarded,
    keys,
    state,
    write_plainly,
)
from tests.support.tools import require
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

FORKS = {
    "os.fork": "os.fork",
    "from C": "ctypes.PyDLL(None).fork",
    "from C without the GIL": "ctypes.CDLL(None).fork",
}

IN_CHILD = """
import ctypes, signal, traceback
def start_child(work):
    if not (child := {fork}()):
        try:
            signal.alarm(30)
            work()
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        os._exit(1)
    return child
def in_child(work):
    return os.waitstatus_to_exitcode(os.waitpid(start_child(work), 0)[1])
def skips(env):
    before = env.guard.stats()["main"].skipped
    assert not any(env.get_many({absent}))
    return env.guard.stats()["main"].skipped - before > 250
"""


@pytest.fixture(params=FORKS)
def parent(request, peer, path):
    peer.run(f"path = {str(path)!r}" + IN_CHILD.format(fork=FORKS[request.param], absent=ABSENT))
    return peer.be_patient()


def test_a_child_reads_writes_and_rebuilds(parent, env, path):
    parent.open("guarded", path, background=True).run(
        "def work():\n"
        "    assert skips(env) and env.put(b'first', b'v') and skips(env)\n"
        "    env.guard.rebuild()\n"
        "    assert env.put(b'second', b'v') and env.get(b'first') and skips(env)"
    )
    assert parent.value("in_child(work), env.put(b'parent', b'v'), skips(env)") == (0, True, True)
    assert env.get_many([b"first", b"second"]) == [b"v", b"v"]
    assert_guarded(env)


@pytest.mark.parametrize("drop", ["env.close()", "del env"])
def test_a_child_opens_the_store_again_while_its_parent_scans(drop, parent, path):
    write_plainly(path, keys(b"more", 20_000))
    parent.open("guarded", path, background=True).run(
        "import time\n"
        "from bloomguard.lmdb._upkeep import scan\n"
        "def slowly(*page, keys_from=scan.keys_from, pid=os.getpid()):\n"
        "    return time.sleep(0.002 * (os.getpid() == pid)) or keys_from(*page)\n"
        "scan.keys_from = slowly\n"
        "def work():\n"
        "    global env\n"
        "    env.begin(write=True).abort()\n"
        f"    {drop}\n"
        "    with guarded.open(path, sync=False) as again:\n"
        "        assert again.put(b'child', b'v')"
    )
    assert parent.value("env.guard.stats()['main'].state") == "building"
    assert parent.value("[time.sleep(0.01) or in_child(work) for _ in range(5)]") == [0] * 5
    assert parent.value("env.guard.wait_ready(60), env.get(b'child'), skips(env)") == (
        True,
        b"v",
        True,
    )


def test_a_childs_misses_build_the_filter_for_all(parent, path, open_guarded):
    parent.open("guarded", path, background=True).run(
        "def work():\n"
        "    while not env._main._filter.lookup_counts().skipped:\n"
        "        env.get(b'absent')"
    )
    env = open_guarded(path)
    env._filters.files_to_build_in()  # keeps the files in use after the child has gone
    assert parent.value("in_child(work), env.put(b'parent', b'v'), skips(env)") == (0, True, True)


WAYS_TO_READ = """
def work():
    for _ in range(150):  # more than there are reader slots
        assert env.get(b"stored-0") and env.begin().get(b"stored-0") and env.dbs() == [b"named"]
        assert len(list(env.begin().cursor())) == 301
        assert next(env.begin().cursor().iterprev(values=False))
        with env.begin(buffers=1) as txn:
            assert txn.get(b"stored-0")
        env.begin(write=True).put(b"dropped", b"v")
    env.guard.rebuild()
    kept_by_parent.clear()
"""


@pytest.mark.parametrize("max_spare_txns", [0, 1])
def test_a_child_frees_its_own_readers_and_no_others(max_spare_txns, parent, path):
    """py-lmdb alone frees none in a fork, and soon no process can read."""
    parent.open("guarded", path, max_spare_txns=max_spare_txns).run(
        "env.open_db(b'named'); kept_by_parent = [env.begin()]; env.dbs()" + WAYS_TO_READ
    )
    before = parent.value("env.readers()")
    assert parent.value("in_child(work), env.readers(), env.get(b'dropped')") == (0, before, None)


def test_a_child_that_writes_while_its_parent_rebuilds(parent, path):
    parent.open("guarded", path).run(
        "env.guard.rebuild()\n"
        f"child = start_child(lambda: [env.put(key, b'v') for key in {keys(b'child', 3000)}])\n"
        "missing = 0\n"
        "while not (status := os.waitpid(child, os.WNOHANG))[0]:\n"
        "    env.guard.rebuild()\n"
        "    missing += sum(env.guard.verify().missing.values())"
    )
    assert parent.value("status[1], missing, env.guard.verify().checked") == (0, 0, {"main": 3300})


def test_filters_in_memory_are_each_processes_own(parent, path):
    parent.open("guarded", path, filter_dir="/dev/null/filters").run("env.guard.rebuild()")
    work = "lambda: os._exit(not (env.put(b'child', b'v') and skips(env)))"
    assert parent.value(f"in_child({work}), env.get(b'child')") == (0, b"v")


FORK_DURING_SCANS = """
import threading
done = threading.Event()
def rebuild():
    while not done.is_set():
        env.guard.rebuild()
thread = threading.Thread(target=rebuild)
thread.start()
result = []
for _ in range(10):
    if not (child := os.fork()):
        env.close()
        os._exit(0)
    result.append(os.waitpid(child, 0)[1])
done.set()
thread.join()
"""


def test_a_fork_during_another_threads_rebuild_does_not_hang_the_child(path, peer):
    write_plainly(path, keys(b"more", 5000))
    assert peer.open("guarded", path).run(FORK_DURING_SCANS) == [0] * 10


APP = """
import bloomguard.lmdb as lmdb
env = lmdb.open("store", map_size=2**26, sync=False)
env.guard.stats()  # the server forks its workers during this scan

def application(request, respond):
    env.begin(write=True).abort()
    key = request["PATH_INFO"].encode()
    if env.get(key) is None:
        env.put(key, b"v")
    respond("200 OK", [])
    return [b"stored" if env.get(key) else b"lost"]
"""
SERVERS = {
    "uwsgi": "--master --processes 2 --http-socket web.sock --wsgi-file app.py --disable-logging",
    "gunicorn": "--preload --workers 2 --bind unix:web.sock app:application",
}


@pytest.mark.parametrize("name", SERVERS)
def test_a_server_that_loads_the_application_and_then_forks(name, path, open_guarded, patient):
    program = shutil.which(name, path=Path(sys.executable).parent)
    require(program, name)
    write_plainly(path, keys(b"more", 50_000))
    (path.parent / "app.py").write_text(BE_PATIENT + APP)
    address = str(path.parent / "web.sock")
    arguments = SERVERS[name].replace("web.sock", address).split()
    server = subprocess.Popen([program, *arguments], cwd=path.parent, start_new_session=True)

    def request(key):
        with socket.socket(socket.AF_UNIX) as web:
            web.settimeout(PATIENCE)
            eventually(lambda: web.connect_ex(address) == 0)
            web.sendall(b"GET %s HTTP/1.0\r\n\r\n" % key)
            with web.makefile("rb") as response:
                return response.read().endswith(b"stored") and env.get(key) == b"v"

    try:
        env = open_guarded(path, readonly=True)
        with ThreadPoolExecutor(2) as clients:
            assert all(clients.map(request, keys(b"/first", 50)))
            eventually(lambda: state(env) == "ready")
            assert all(clients.map(request, keys(b"/second", 300)))
        assert state(env) == "ready"
        assert env.guard.verify()
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()

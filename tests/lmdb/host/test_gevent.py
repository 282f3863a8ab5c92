"""Under gevent a transaction never switches greenlets, and a scan never keeps them waiting."""

import subprocess
import sys

import pytest

from tests.lmdb.helpers import PATIENCE, ROOT, keys, write_plainly

PATCH = "from gevent import monkey; monkey.patch_all()"
IMPORT = "import bloomguard.lmdb as lmdb"
OPEN = "import sys; env = lmdb.open(sys.argv[1], map_size=2**26, sync=False)"
SET_UPS = {
    "before import": [PATCH, IMPORT, OPEN],
    "after import": [IMPORT, PATCH, OPEN],
    "after opening": [IMPORT, OPEN, PATCH],
}

PROGRAM = f"""
import gevent, greenlet

def add_if_new(who):
    global is_writing
    for number in range(400):
        with env.begin(write=True) as txn:
            is_writing = True
            for absent in range(5):
                assert txn.get(b"absent-%d" % absent) is None
            txn.put(b"%d-%d" % (who, number), b"v")
            if (who, number) == (0, 300):
                env.guard.rebuild()
                assert env.guard.wait_ready({PATIENCE}) and env.guard.verify()
            is_writing = False
        gevent.sleep(0)

is_writing, switches_in_a_write = False, []
greenlet.settrace(lambda *_: is_writing and switches_in_a_write.append(1))
gevent.joinall([gevent.spawn(add_if_new, who) for who in range(3)], raise_error=True)
assert not switches_in_a_write
assert env.stat()["entries"] == 30_300 + 1200 and env.guard.stats()["main"].skipped

def count_turns():
    global turns
    while True:
        turns += 1
        gevent.sleep(0)

turns, _ = 0, gevent.spawn(count_turns)
for operation in (env.guard.rebuild, env.guard.verify, env.guard.compact):
    at_chunks = [turns]
    operation(progress=lambda *_: at_chunks.append(turns))
    assert len(set(at_chunks[1:])) == len(at_chunks[1:]) > 3, operation
assert at_chunks[1] > at_chunks[0]  # during the copy too

gevent.joinall([gevent.spawn(env.guard.rebuild) for _ in range(2)], raise_error=True)

with env._raw.begin(write=True) as txn:
    txn.put(b"unguarded", b"v")
before = turns
assert env.guard.wait_ready({PATIENCE}) and turns > before
assert env.get(b"unguarded") == b"v" and env.guard.verify()
"""


def run(path, *lines):
    command = [sys.executable, "-c", "\n".join(lines), path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.parametrize("set_up", SET_UPS.values(), ids=SET_UPS)
def test_gevent(set_up, path):
    write_plainly(path, keys(b"more", 30_000))
    [logged] = run(path, *set_up, PROGRAM).splitlines()
    assert "without the guard" in logged


def test_under_eventlet_filters_are_built_only_when_the_program_waits_for_them(path):
    run(
        path,
        "import eventlet; eventlet.monkey_patch()",
        *(IMPORT, OPEN),
        "assert not any(env.get(b'absent-%d' % number) for number in range(1000))",
        "assert env.guard.wait_ready() and env.get(b'stored-0')",
        "assert env.guard.stats()['main'].state == 'ready'",
    )

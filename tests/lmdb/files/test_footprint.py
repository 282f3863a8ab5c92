"""What an open store takes, and what closing gives back."""

import os
import shutil

import pytest

from tests.lmdb.helpers import (
    STORED,
    assert_guarded,
    assert_not_answering,
    our_files,
    write_plainly,
)

OPEN_MANY = """
import gc, threading, time
def taken():
    mapped = [line for line in open("/proc/self/maps") if root in line]
    return len(os.listdir("/proc/self/fd")), threading.active_count(), len(mapped)
def open_all(module):
    return [module.open(f"{root}/{n}", sync=False) for n in range(100)]
at_first = taken()
envs = open_all(lmdb)
plain = taken()
for env in envs:
    env.close()
envs = open_all(guarded)
for env in envs:
    env.guard.stats()
for env in envs:
    assert env.guard.wait_ready(60) and env.put(b"new", b"v") and not env.get(b"absent")
deadline = time.monotonic() + 20  # a filter is ready just before its build gives back its lock
while (ours := taken())[0] > plain[0] and time.monotonic() < deadline:
    time.sleep(0.01)
for env in envs:
    env.close()
closed = taken()
del env, envs
result = at_first, plain, ours, closed, taken()
"""


def test_many_stores_take_one_thread_and_no_descriptor(tmp_path, peer):
    for number in range(100):
        write_plainly(tmp_path / str(number), STORED[:5])
    peer.run(f"root = {str(tmp_path)!r}")
    at_first, plain, ours, closed, dropped = peer.run(OPEN_MANY)
    assert ours[0] == plain[0]
    assert ours[1] <= plain[1] + 1
    assert closed[:2] == at_first[:2]
    assert dropped == at_first


def test_a_store_opens_with_no_descriptor_to_spare(path, peer):
    peer.run(
        "import resource, lmdb._envid\n"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir('/proc/self/fd')),) * 2)"
    )
    peer.open("guarded", path, readonly=True, lock=False)
    assert peer.value(f"env.get_many([{STORED[0]}, b'absent'])") == [b"value", None]


@pytest.mark.parametrize("subdir", [True, False])
def test_no_directory_is_added(subdir, tmp_path, open_guarded):
    write_plainly(tmp_path / "store", STORED, subdir=subdir)
    with open_guarded(tmp_path / "store", subdir=subdir) as env:
        env.guard.rebuild()
    assert len([name for _, _, names in os.walk(tmp_path) for name in names]) == 4
    assert [name for _, names, _ in os.walk(tmp_path) for name in names] == ["store"] * subdir


def test_a_copy_of_every_file_is_a_store_of_its_own(env, path, tmp_path, open_guarded):
    (copy := tmp_path / "copy").mkdir()
    for file in [path / "data.mdb", *our_files(path)]:
        shutil.copy2(file, copy)
    write_plainly(copy, [b"only in the copy"])
    assert_not_answering(open_guarded(copy))
    assert_guarded(env)


def test_a_link_in_place_of_the_ledger_is_not_followed(path, tmp_path, open_guarded):
    (tmp_path / "other").touch()
    (path / "bloomguard.ledger").symlink_to(tmp_path / "other")
    env = open_guarded(path)
    env.guard.rebuild()
    assert_guarded(env)
    assert (tmp_path / "other").read_bytes() == b""

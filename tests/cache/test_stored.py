"""What is on disk: its format, and when it is trusted."""

import json
import shutil
import struct
import zipfile
from pathlib import Path

import pytest
import time_machine

from bloomguard import BloomguardError
from bloomguard.cache import Cache, _state

VERSION_1 = {"text": [1, 2], b"bytes": None, ("tuple", 7): "é", "k" * 600: "piece " * 2000}


@pytest.fixture
def reboot(monkeypatch):
    return lambda: monkeypatch.setattr(_state, "boot_id", lambda: b"another boot id.")


def test_version_1_opens_whole(directory, open_cache):
    with zipfile.ZipFile(Path(__file__).parent / "fixtures/version-1.zip") as archive:
        archive.extractall(directory)
    cache = open_cache(serializer=json)
    with time_machine.travel(1_000_000_000, tick=False) as traveller:
        assert cache.get_many([*VERSION_1, "cleared", "brief"]) == VERSION_1 | {"brief": 1}
        traveller.shift(60)
        assert (cache.expire(), cache.clear(), cache.stats().used_bytes) == (1, 4, 0)


def test_a_later_version_is_refused_and_left_alone(cache, directory):
    cache["key"] = "value"
    cache.close()
    with (directory / "cache.state").open("r+b") as file:
        file.seek(8)
        file.write(struct.pack("=Q", 2))
    before = {file: file.read_bytes() for file in directory.iterdir()}
    with pytest.raises(BloomguardError, match="later release"):
        Cache(directory)
    assert before == {file: file.read_bytes() for file in directory.iterdir()}


ENDINGS = {
    "close": (lambda user: user.run("cache.close()"), True),
    "exit": (lambda user: user.exit(), True),
    "kill": (lambda user: None, False),
    "write after close": (lambda user: user.run("cache.close(); cache['other'] = 1"), False),
}


@pytest.mark.parametrize(("end", "is_kept"), ENDINGS.values(), ids=ENDINGS)
def test_only_a_synced_store_outlasts_a_reboot(end, is_kept, new_user, open_cache, reboot):
    user = new_user()
    user.run("cache['key'] = 'value'")
    end(user)
    user.kill()
    reboot()
    assert ("key" in open_cache()) == is_kept


def test_one_close_does_not_vouch_for_anothers_later_write(new_user, open_cache, reboot):
    first, second = new_user(), new_user()
    for user in (first, second):
        user.run("cache['key'] = 'old'")
    first.run("cache.close()")
    second.run("cache['key'] = 'new'")
    second.kill()
    reboot()
    assert len(open_cache()) == 0


def test_a_kill_alone_loses_nothing(new_user, open_cache):
    user = new_user()
    user.run("cache['key'] = 'value'")
    user.kill()
    assert open_cache()["key"] == "value"


def test_a_copy_is_trusted_only_if_the_cache_was_closed(cache, directory, tmp_path, closing):
    cache["key"] = "value"
    shutil.copytree(directory, tmp_path / "in use", ignore=shutil.ignore_patterns("*-lock"))
    cache.close()
    shutil.copytree(directory, tmp_path / "closed")
    assert [len(closing(Cache(tmp_path / name))) for name in ("in use", "closed")] == [0, 1]


@pytest.mark.parametrize("contents", [b"", b"BLOOMCCH", b"not ours" * 2000])
@pytest.mark.parametrize("name", ["cache.state", "cache.mdb"])
def test_a_damaged_cache_starts_empty_and_spares_other_files(name, contents, cache, directory):
    cache["key"] = "value"
    cache.close()
    (directory / name).write_bytes(contents)
    for other in ("data.mdb", "cache.mdb.backup"):
        (directory / other).write_text("theirs")
    assert (len(cache), cache.set("new", 1), cache["new"]) == (0, True, 1)
    assert (directory / "data.mdb").exists()
    assert (directory / "cache.mdb.backup").exists()


def test_an_exit_after_a_fork_syncs_too(new_user, open_cache, reboot):
    user = new_user()
    user.run("cache['key'] = 'value'; os.fork() or os._exit(0); os.wait()")
    assert user.exit() == 0
    reboot()
    assert "key" in open_cache()

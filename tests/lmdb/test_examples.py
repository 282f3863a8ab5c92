"""The LMDB examples, run as a user would."""

import subprocess
import sys

import pytest

from tests.lmdb.helpers import ROOT

URLS = ["http://bad.example/", "http://bad.example/café", "http://bad.example/" + "x" * 600]
CLEAN = "\n".join(URLS) + "\n"
FILES = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "big-endian UTF-16": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "stray spaces": ("# list\n\n " + " \t\n\n\xa0".join(URLS * 2)).encode(),
}


def run(example, *args):
    command = [sys.executable, ROOT / "examples" / example, *args]
    return subprocess.run(command, capture_output=True, encoding="utf-8", cwd=ROOT)


@pytest.mark.parametrize("contents", FILES.values(), ids=FILES)
def test_the_blocklist_reads_files_as_people_save_them(contents, tmp_path):
    (tmp_path / "list.txt").write_bytes(contents)
    loaded = run("url_blocklist.py", tmp_path / "store", "load", tmp_path / "list.txt")
    assert loaded.stdout == "3 URLs are blocked\n"
    checked = run("url_blocklist.py", tmp_path / "store", "check", *URLS, "http://good.example/")
    assert checked.stdout.split()[::2] == ["blocked"] * 3 + ["allowed"]
    assert checked.returncode == 1


def test_the_blocklist_does_not_guess_a_code_page(tmp_path):
    (tmp_path / "list.txt").write_bytes(CLEAN.encode("cp1252"))
    load = ["url_blocklist.py", tmp_path / "store", "load", tmp_path / "list.txt"]
    assert "line 2: not utf-8 text; give its --encoding" in run(*load).stderr
    assert not (tmp_path / "store").exists()
    run(*load, "--encoding", "cp1252")
    assert run("url_blocklist.py", tmp_path / "store", "check", URLS[1]).returncode == 1

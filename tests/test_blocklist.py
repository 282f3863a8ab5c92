"""A bad file never replaces the blocklist example's list."""

import sys

import pytest

from examples import url_blocklist

BLOCKED = "http://bad.example/"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(command, *arguments):
        store = str(tmp_path / "store")
        monkeypatch.setattr(sys, "argv", ["url_blocklist.py", store, command, *arguments])
        try:
            return url_blocklist.main()
        except SystemExit as stopped:
            return stopped.code

    return run


@pytest.fixture
def load(run, tmp_path):
    def load(contents, *flags):
        (tmp_path / "list.txt").write_bytes(contents)
        return run("load", str(tmp_path / "list.txt"), *flags)

    assert load(BLOCKED.encode()) == 0
    return load


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        (b"", "has no URLs"),
        ("\r\n \n".encode("utf-16"), "has no URLs"),
        (b"# nothing today\n", "has no URLs"),
        (b"<html>\n<h1>503</h1>\n", "line 1: expected one URL"),
        (b"Forbidden", "line 1: expected one URL"),
        (b"http://a.example/\n0.0.0.0 b.example\n", "line 2: expected one URL"),
    ],
)
def test_the_list_survives(run, load, capsys, contents, words):
    assert load(contents) == 2
    assert words in capsys.readouterr().err
    assert run("check", BLOCKED) == 1


def test_it_can_be_emptied_on_purpose(run, load):
    assert load(b"", "--allow-empty") == 0
    assert run("check", BLOCKED) == 0

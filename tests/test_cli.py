import json
import os
import pty
import subprocess
import sys

import lmdb
import pytest
from click.testing import CliRunner

from bloomguard._cli import main
from tests.support.models import Follow, User
from tests.support.postgres import free_port


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def status_of(target):
    return json.loads(run("status", target, "--json"))


@pytest.fixture(params=["sqlite", "sqlite+aiosqlite", "postgresql", "postgresql+asyncpg"])
def site(request, open_site):
    site = open_site("sqlite" if "sqlite" in request.param else "psycopg")
    site.target = site.url.set(drivername=request.param).render_as_string()
    return site


def test_a_database_from_install_to_uninstall(site):
    before = site.objects()
    assert "follows.a,b" in run(
        "install", site.target, "users.email", "follows.a,b", "--error-rate", 1e-9
    )
    site.add_users(50, 52)
    email = status_of(site.target)["users.email"]
    assert (email["state"], email["keys"], email["backlog"]) == ("ready", 8, 3)
    assert "8 keys checked, 0 missing" in run("verify", site.target)
    for command in ("rebuild", "compact"):
        run(command, site.target)
        after = status_of(site.target)["users.email"]
        assert (after["backlog"], after["nbytes"]) == (0, email["nbytes"])

    with site.new_guard(User.email, (Follow.a, Follow.b)) as guard:
        assert guard.wait_ready()
        assert guard.missing(User.email, ["u50@example.com", "x"]) == ["x"]
    run("uninstall", site.target, "follows.a,b")
    assert list(status_of(site.target)) == ["users.email"]
    run("uninstall", site.target)
    assert site.objects() == before


def test_status_says_what_to_do(open_site):
    site = open_site("sqlite")
    run("install", site.url, "users.id")
    site.outside("CREATE TABLE unrelated (x)")
    assert "Run bloomguard rebuild" in run("status", site.url)
    ((trigger,),) = site.outside("SELECT name FROM sqlite_master WHERE name GLOB '*_insert'")
    site.outside(f"DROP TRIGGER {trigger}")
    assert "Run bloomguard install" in run("status", site.url)
    assert "not in use" in run("verify", site.url)


def test_verify_fails_if_a_key_is_missing(pg):
    run("install", pg.url, "users.id", "--error-rate", 1e-9)
    pg.add_users(50, 50)
    pg.outside("DELETE FROM bloomguard.log")
    assert "1 missing" in run("verify", pg.url, status=1)


@pytest.fixture
def store(tmp_path):
    with lmdb.open(str(tmp_path / "store"), max_dbs=1) as env:
        users = env.open_db(b"users")
        with env.begin(write=True, db=users) as txn:
            txn.cursor().putmulti((b"%d" % n, b"") for n in range(500))
    return tmp_path / "store"


def test_an_lmdb_store(store):
    assert status_of(store)["users"]["state"] != "ready"
    for command in ("rebuild", "compact"):
        run(command, store)
        users = status_of(store)["users"]
        assert (users["state"], users["keys"]) == ("ready", 500)
    assert "users: 500 keys checked, 0 missing" in run("verify", store)


def test_progress_bars_appear_on_a_terminal_only(store):
    assert "500/500" not in run("rebuild", store)
    ours, theirs = pty.openpty()
    with open(ours, "rb", buffering=0) as terminal:
        command = [sys.executable, "-m", "bloomguard", "rebuild", store]
        subprocess.run(command, stderr=theirs, env={**os.environ, "TERM": "xterm"}, check=True)
        assert b"500/500" in terminal.read(65536)
        os.close(theirs)


def test_size():
    output = run("size", "10_000_000", "--error-rate", "0.01")
    assert "12.4 MB" in output
    assert "95,850,584" in output


def test_mistakes_get_one_line_create_no_file_and_show_no_password(pg, open_site, tmp_path):
    lite = open_site("sqlite").url
    secret = pg.url.set(password="hunter2")
    nowhere = secret.set(port=free_port())
    before = set(tmp_path.rglob("*"))
    for words, *arguments in [
        ("typo", "status", tmp_path / "typo"),
        ("no SQLite database", "install", f"sqlite:///{tmp_path}/typo.db", "users.id"),
        ("no table usres", "install", lite, "usres.id"),
        ("no column mail", "install", lite, "users.mail"),
        ("no column mail", "install", secret, "users.mail"),
        ("table.column", "install", lite, "users"),
        ("not guarded", "uninstall", lite, "users.id"),
        ("no guards", "status", secret),
        ("expected a URL", "install", tmp_path, "users.id"),
        ("typo", "status", secret.set(database="typo")),
        ("refused", "status", nowhere),
        ("SQLite or PostgreSQL", "status", secret.set(drivername="postgrsql")),
        ("cannot read the URL", "status", "postgresql://me:hunter2@127.0.0.1:port/x"),
        ("%40", "status", "postgresql://me:x@hunter2@127.0.0.1/x"),
        ("***", "status", "postgresql:/me:hunter2@127.0.0.1/x"),
        ("error_rate", "size", 10, "--error-rate", 2),
    ]:
        shown = [a.render_as_string(False) if hasattr(a, "password") else a for a in arguments]
        (line,) = run(*shown, status=1).splitlines()
        assert words in line
        assert "hunter2" not in line
    assert set(tmp_path.rglob("*")) == before

"""Triggers whose tables someone has dropped: status says so, and install or uninstall mends it."""

import sqlite3

import pytest
from click.testing import CliRunner

from bloomguard._cli import main
from tests.support.models import User


def cli(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    return " ".join(result.output.split())


@pytest.fixture(params=["bloomguard_*", "bloomguard_*_log"])
def orphaned(request, open_site):
    site = open_site("sqlite")
    site.before = site.objects()
    site.guard()
    ours = f"SELECT name FROM sqlite_master WHERE type = 'table' AND name GLOB '{request.param}'"
    site.outside(*(f"DROP TABLE {name}" for (name,) in site.outside(ours)))
    with pytest.raises(sqlite3.OperationalError, match="no such table"):
        site.add_users(50, 50)
    return site


def test_status_reports_them_and_install_mends_them(orphaned):
    status = cli("status", orphaned.url)
    assert status.count("so writes to users fail") == 2
    assert "bloomguard install" in status
    assert orphaned.finds(1)
    cli("install", orphaned.url, "users.id", "users.email", "--error-rate", 1e-9)
    orphaned.add_users(50, 50)
    assert orphaned.finds(50)
    assert orphaned.recovers()


@pytest.mark.parametrize("through", ["command", "guard"])
def test_uninstall_removes_them(orphaned, through):
    if through == "command":
        cli("uninstall", orphaned.url)
    else:
        orphaned.new_guard().uninstall()
    orphaned.add_users(50, 50)
    assert orphaned.finds(50)
    assert orphaned.objects() == orphaned.before


@pytest.mark.parametrize("change", ["DROP TABLE users", "ALTER TABLE users RENAME TO members"])
def test_the_guard_of_a_table_that_is_gone_is_reported_and_can_be_removed(open_site, change):
    site = open_site("sqlite")
    site.guard(User.id)
    site.outside(change)
    assert "there is no table users" in cli("status", site.url)
    cli("uninstall", site.url)
    assert not [name for (name,) in site.objects() if name.startswith("bloomguard")]

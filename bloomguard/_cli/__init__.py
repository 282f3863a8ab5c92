"""The `bloomguard` command."""

import json
from pathlib import Path

import click

from bloomguard._cli import display
from bloomguard._cli.stores import open_database, open_store
from bloomguard.filter._kernel import KERNEL
from bloomguard.filter._sizing import size_for

_target = click.argument("target")
_filter_dir = click.option(
    "--filter-dir",
    type=click.Path(path_type=Path),
    help="LMDB only: the filter_dir that the application uses.",
)


@click.group(cls=display.OneLineErrors, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="bloomguard", message=f"bloomguard %(version)s, {KERNEL} kernel")
def main() -> None:
    """Install and look after Bloom filters. TARGET is an LMDB path or a SQLAlchemy URL."""


@main.command()
@click.argument("url")
@click.argument("keys", nargs=-1, required=True)
@click.option("--error-rate", default=0.01, show_default=True)
@click.option("--quiet-window", default=0.02, show_default=True, help="PostgreSQL only: seconds.")
@click.option("--allow-publication", is_flag=True, help="Despite a FOR ALL TABLES publication.")
def install(
    url: str, keys: tuple[str, ...], error_rate: float, quiet_window: float, allow_publication: bool
) -> None:
    """Guard KEYS, such as users.email, follows.a,b or shop.orders.id."""
    with open_database(url, keys, error_rate=error_rate, quiet_window=quiet_window) as database:
        database.install(allow_publication=allow_publication)
        display.print_status(database.stats())


@main.command()
@click.argument("url")
@click.argument("keys", nargs=-1)
def uninstall(url: str, keys: tuple[str, ...]) -> None:
    """Remove the guards of KEYS, or every guard, leaving no trace."""
    with open_database(url, keys) as database:
        database.uninstall()
        click.echo(f"Uninstalled {', '.join(database.stats())}.")


@main.command()
@_target
@_filter_dir
@click.option("--json", "as_json", is_flag=True, help="For scripts.")
def status(target: str, filter_dir: Path | None, as_json: bool) -> None:
    """Show each filter's state and size, and what to do if it is not answering."""
    with open_store(target, filter_dir) as store:
        stats = store.stats()
    if as_json:
        click.echo(json.dumps(display.as_plain_data(stats), indent=2))
    else:
        display.print_status(stats)


@main.command()
@_target
@_filter_dir
def rebuild(target: str, filter_dir: Path | None) -> None:
    """Build new filters from a scan. Readers and writers carry on."""
    with open_store(target, filter_dir) as store:
        with display.progress_bars() as progress:
            store.rebuild(progress=progress)
        display.print_status(store.stats())


@main.command()
@_target
@_filter_dir
def compact(target: str, filter_dir: Path | None) -> None:
    """Reclaim the store's space, and rebuild its filters."""
    with open_store(target, filter_dir) as store:
        with display.progress_bars() as progress:
            store.compact(progress=progress)
        display.print_status(store.stats())


@main.command()
@_target
@_filter_dir
def verify(target: str, filter_dir: Path | None) -> None:
    """Exit with status 1 if a stored key is missing from a filter that is in use."""
    with open_store(target, filter_dir) as store, display.progress_bars() as progress:
        report = store.verify(progress=progress)
    for name, checked in report.checked.items():
        click.echo(f"{name}: {checked:,} keys checked, {report.missing.get(name, 0):,} missing")
    for name in report.unused:
        click.echo(f"{name}: not in use, so not checked")
    if not report:
        raise click.ClickException("stored keys are missing from a filter: run bloomguard rebuild")


@main.command()
@click.argument("capacity", type=int)
@click.option("--error-rate", default=0.01, show_default=True)
def size(capacity: int, error_rate: float) -> None:
    """Show what a filter for CAPACITY keys takes."""
    display.print_sizing(capacity, size_for(capacity, error_rate))

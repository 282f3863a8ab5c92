"""What the command prints: tables, progress bars and errors."""

import contextlib
import logging
import re
from collections.abc import Iterator, Mapping
from typing import Any

import click
import rich.progress
from rich.console import Console
from rich.filesize import decimal
from rich.table import Column, Table

from bloomguard._cli.filter_status import Status
from bloomguard._common.reports import Progress
from bloomguard._runtime.logs import logger
from bloomguard.filter._sizing import Sizing

_PASSWORD = re.compile(r"(?<=:)(?!/)\S*(?=@)|(?<=password=)[^&\s]+")
_OPTION = re.compile(r"\b(?:error_rate|quiet_window)(?= must)|\ballow_publication=True")
_CALL_INSTALL = re.compile(r", or call guard\.install\(\)|call guard\.install\(\) once.*")

INTERRUPTED = 130  # the exit status, as a shell gives it


class OneLineErrors(click.Group):
    def invoke(self, context: click.Context) -> Any:
        logger.addHandler(logging.NullHandler())  # the output says it already
        try:
            return super().invoke(context)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            raise click.ClickException(one_line(error)) from None


def one_line(error: Exception) -> str:
    cause = getattr(error, "orig", None) or error  # the driver's words, without the SQL
    first_line = (str(cause).strip() or type(cause).__name__).splitlines()[0]
    return in_flags(_PASSWORD.sub("***", first_line))


def in_flags(message: str) -> str:
    """The library's messages name its arguments and methods, which a shell does not have."""
    message = _OPTION.sub(lambda name: "--" + name[0].split("=")[0].replace("_", "-"), message)
    return _CALL_INSTALL.sub(
        lambda call: "" if call[0][0] == "," else "run bloomguard install", message
    )


def print_status(stats: Mapping[str, Status]) -> None:
    table = _table(["filter", "state"], ["keys", "size", "expected rate", "log backlog"])
    for name, one in stats.items():
        figures = (
            f"{one.keys:,}",
            decimal(one.nbytes),
            f"{one.expected_rate:.4%}",
            f"{one.backlog:,}",
        )
        table.add_row(name, one.state, *(figures if one.nbytes else "----"))
    _print(table)
    for name, one in stats.items():
        if one.detail:
            click.echo(f"{name}: {in_flags(one.detail)}")


def print_sizing(capacity: int, size: Sizing) -> None:
    table = _table([""], ["size", "bits (m)", "bits a key", "probes (k)", "rate (p)"])
    for name, bits, probes, rate in [
        ("bloomguard", size.bits, size.probes, size.expected_rate),
        ("textbook", size.textbook_bits, size.textbook_probes, size.textbook_rate),
    ]:
        per_key = f"{bits / capacity:.2f}"
        table.add_row(name, decimal(bits // 8), f"{bits:,}", per_key, str(probes), f"{rate:.4%}")
    _print(table)


@contextlib.contextmanager
def progress_bars() -> Iterator[Progress]:
    """A bar for each filter, on a terminal only."""
    console = Console(stderr=True)
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.MofNCompleteColumn(),
    )
    bars = rich.progress.Progress(*columns, console=console, disable=not console.is_terminal)
    tasks: dict[str, rich.progress.TaskID] = {}

    def show(name: str, done: int, total: int | None) -> None:
        if name not in tasks:
            tasks[name] = bars.add_task(name, total=total)
        bars.update(tasks[name], completed=done, total=total)

    with bars if console.is_terminal else contextlib.nullcontext():
        yield show


def _table(words: list[str], figures: list[str]) -> Table:
    right = [Column(heading, justify="right") for heading in figures]
    return Table(*words, *right, box=None, pad_edge=False)


def _print(table: Table) -> None:
    Console(markup=False, highlight=False, width=1000).print(table)  # a name is never cut short

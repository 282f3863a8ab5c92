"""`bloomguard survey`: runs a command with a sitecustomize that watches its engines."""

import contextlib
import json
import os
import tempfile
from dataclasses import asdict
from importlib import resources
from pathlib import Path
from typing import TextIO

import click

from bloomguard._cli.child import Child
from bloomguard._runtime import clock

_NOTHING_SEEN = (
    "No SQLAlchemy engine sent a statement. A Python is watched only if it inherits PYTHONPATH, "
    "and is not run with -I, -E or -S."
)


@click.command(context_settings={"allow_interspersed_args": False})
@click.option(
    "--json",
    "json_file",
    type=click.File("w", lazy=False),  # so that a wrong path is found before the command runs
    metavar="FILE",
    help="Also write the report's data to FILE.",
)
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def survey(json_file: TextIO | None, command: tuple[str, ...]) -> None:
    """Run COMMAND, and report which keys are worth guarding.

    For example: bloomguard survey -- gunicorn app:app

    It watches every SQLAlchemy engine in every Python process that COMMAND starts. When COMMAND
    ends, it prints a report to standard error, and exits as COMMAND did.
    """
    with Child() as child:
        with tempfile.TemporaryDirectory(prefix="bloomguard-", ignore_cleanup_errors=True) as name:
            hook = resources.files(__package__).joinpath("survey_hook.py").read_bytes()
            Path(name, "sitecustomize.py").write_bytes(hook)
            path = os.pathsep.join(filter(None, [name, os.environ.get("PYTHONPATH")]))
            started = clock.now()
            child.run(command, {**os.environ, "PYTHONPATH": path})
            _report(Path(name), clock.now() - started, json_file)
        child.exit_alike()


def _report(directory: Path, seconds: float, json_file: TextIO | None) -> None:
    from bloomguard.sql._survey.everywhere import reports  # SQLAlchemy is slow to import

    found = reports(directory, seconds)
    unwatched = sorted({os.fsdecode(p.read_bytes()) for p in directory.glob("*.unwatched")})
    parts = [f"Survey of {name}\n{report}" for name, report in found.items()]
    parts += [f"{python} was not watched: install this bloomguard in it." for python in unwatched]
    with contextlib.suppress(OSError):  # the terminal or the pipe has gone
        click.echo("".join(f"\n{part}\n" for part in parts or [_NOTHING_SEEN]), err=True, nl=False)
    if json_file:
        databases = {name: asdict(report) for name, report in found.items()}
        click.echo(
            json.dumps({"databases": databases, "unwatched": unwatched}, indent=2), json_file
        )

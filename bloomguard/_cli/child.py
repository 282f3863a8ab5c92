"""Runs a command as if the shell had: with the same terminal, signals and exit status."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from typing import NoReturn, Self

import click

_FROM_THE_KEYBOARD = ("SIGINT", "SIGQUIT")
_PASSED_ON = (*_FROM_THE_KEYBOARD, "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGALRM")
_NOT_FOUND, _NOT_RUNNABLE = 127, 126  # exit statuses, as a shell gives them


class Child:
    """Inside its `with` block, signals go to the command, and do not end this process."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._early: list[int] = []  # signals that came before the command had started
        self._status = 0
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> Self:
        for number in filter(None, (getattr(signal, name, None) for name in _PASSED_ON)):
            if signal.getsignal(number) is not signal.SIG_IGN:  # as under nohup, which it inherits
                self._undo.callback(signal.signal, number, signal.signal(number, self._pass_on))
        return self

    def __exit__(self, *exception: object) -> None:
        self._undo.close()

    def run(self, command: Sequence[str], environment: Mapping[str, str]) -> None:
        """Wait until it ends."""
        try:
            self._process = subprocess.Popen(command, env=environment, close_fds=False)
        except OSError as error:
            click.echo(f"Error: cannot run {command[0]}: {error.strerror}", err=True)
            sys.exit(_NOT_FOUND if isinstance(error, FileNotFoundError) else _NOT_RUNNABLE)
        for number in self._early:
            self._process.send_signal(number)
        self._status = self._process.wait()

    def exit_alike(self) -> NoReturn:
        """A shell stops its script only if the command was really ended by the signal."""
        if (number := -self._status) > 0:
            import resource  # which Windows lacks, and never gets here

            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # or ours could replace its core dump
            if number != signal.SIGKILL:
                signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        sys.exit(128 + number if number > 0 else self._status)  # process 1 outlives its signals

    def _pass_on(self, number: int, frame: object) -> None:
        if self._process is None:
            self._early.append(number)
        # A terminal sends it to both, and a second Ctrl-C would cut the command's clean-up short.
        elif not (signal.Signals(number).name in _FROM_THE_KEYBOARD and _is_in_the_foreground()):
            self._process.send_signal(number)


def _is_in_the_foreground() -> bool:
    if sys.platform == "win32":
        return True
    with contextlib.suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False

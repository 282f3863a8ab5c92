"""Keeps a process's book in two files, which `bloomguard survey` adds up afterwards.

The counters are mapped memory, so nothing has to be saved, and a process that is killed loses none.
Their names and the notes are lines of JSON, which are appended as they first come up.
"""

import array
import contextlib
import json
import mmap
import os
from collections.abc import Iterator
from io import FileIO  # a test suite may mock `open`
from pathlib import Path

from bloomguard._runtime import process
from bloomguard._runtime.catching import Attempt
from bloomguard._runtime.threads import RLock
from bloomguard.sql._survey.tally import Book, Entry, Subject

MOST_COUNTERS = 2**18
_WIDTH = 8  # bytes of a counter
_DISCARDED = 0  # the place of all counters that found no room


class FileBook(Book):
    """If its files cannot be written, as after the survey has ended, its counts are lost."""

    def __init__(self, directory: str) -> None:
        super().__init__()
        self._directory, self._used = directory, 1
        self._maps: list[mmap.mmap] = []
        self._open()
        process.listeners.add(self)

    def before_fork(self, undo: contextlib.ExitStack) -> None:
        pass

    def after_fork_in_child(self) -> None:
        """The child counts from zero, in files of its own."""
        self._writing = RLock()
        self._open()

    def at_exit(self) -> None:
        pass

    def _open(self) -> None:
        self._path = os.path.join(self._directory, f"{os.getpid()}-{os.urandom(6).hex()}")
        with Attempt() as attempt, FileIO(f"{self._path}.counters", "x+") as file:
            # Written, and not left as a hole: a full disk would otherwise end the process later.
            file.write(bytes(_WIDTH * self._used))
            file.truncate(_WIDTH * MOST_COUNTERS)
            memory = mmap.mmap(file.fileno(), 0)
        if attempt.error:
            memory = mmap.mmap(-1, _WIDTH * MOST_COUNTERS)
            self._path = os.path.join(self._path, "nowhere")  # so that no later write succeeds
        # Never closed: a daemon closes all that it inherits, and then uses those numbers again.
        self._maps.append(memory)
        self.values = memoryview(memory).cast("d")
        self._append([entry for entry in self._entries.values() if entry[2] != _DISCARDED])

    def _new_place(self) -> int:
        if self._used < MOST_COUNTERS:
            with Attempt(), FileIO(f"{self._path}.counters", "r+") as file:
                file.seek(_WIDTH * self._used)
                file.write(bytes(_WIDTH))
                self._used += 1
                return self._used - 1
        return _DISCARDED

    def _enter(self, entry: Entry) -> None:
        if entry[2] != _DISCARDED:
            self._append([entry])
        super()._enter(entry)

    def _append(self, entries: list[Entry]) -> None:
        with Attempt(), FileIO(f"{self._path}.entries", "a") as file:
            file.write("".join(f"{json.dumps(entry)}\n" for entry in entries).encode())


def read_books(directory: Path) -> Iterator[tuple[list[Entry], "array.array[float]"]]:
    """Each process's entries and counters. The process may still be running."""
    for path in sorted(directory.glob("*.entries")):
        entries: dict[tuple[Subject, str], Entry] = {}
        for line in path.read_bytes().splitlines():
            with contextlib.suppress(ValueError):  # cut short
                subject, name, place, fact = json.loads(line)
                entries[tuple(subject), name] = tuple(subject), name, place, fact
        if places := [entry[2] for entry in entries.values() if entry[2]]:
            with path.with_suffix(".counters").open("rb") as file:
                counters = array.array("d", file.read(_WIDTH * (max(places) + 1)))
            yield list(entries.values()), counters

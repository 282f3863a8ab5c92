"""Tells whether a guard would pay, before anything is installed."""

import threading
import time
import weakref
from typing import TYPE_CHECKING, Any, Self

from sqlalchemy import Engine, event
from sqlalchemy.orm import Session

from bloomguard._errors import BloomguardError, InstallError
from bloomguard.sql._api.async_guard import async_session_class
from bloomguard.sql._backends import backend_class
from bloomguard.sql._backends.base import Backend
from bloomguard.sql._lookups.attach import session_class
from bloomguard.sql._proof.session import first_read_has_effects
from bloomguard.sql._sqlalchemy.observing import is_observed, observe
from bloomguard.sql._survey.recorder import Recorder, note_session
from bloomguard.sql._survey.report import SurveyReport
from bloomguard.sql._survey.summary import summarise

if TYPE_CHECKING:  # importing it needs greenlet, which only async users have
    from sqlalchemy.ext.asyncio import AsyncEngine

_starting_or_ending = threading.Lock()
# For good: removing a listener can fail another thread's query.
_listened_to: weakref.WeakSet[type[Session]] = weakref.WeakSet()


class Survey:
    """Watches an engine's lookups from now until `close`. It keeps counts, and no key values.

    It works on any dialect, and changes nothing in the database.
    """

    def __init__(self, engine: "Engine | AsyncEngine") -> None:
        watched = getattr(engine, "sync_engine", engine)
        if not isinstance(watched, Engine):
            raise TypeError(f"expected an Engine or AsyncEngine, not {type(engine).__name__}")
        self._engine = watched
        self._attached: set[type[Session]] = set()
        self._backend: type[Backend] | None = None
        self._refusal: str | None = None
        try:
            self._backend = backend_class(watched.dialect.name, watched.dialect.driver)
        except InstallError as error:
            self._refusal = str(error)
        self._recorder = Recorder(
            (self._backend or Backend).binding_class(watched.dialect),
            self._backend.isolation_doubt if self._backend else lambda dialect, options: None,
            self._first_read_has_effects,
        )
        with _starting_or_ending:
            if is_observed(watched.dialect):
                raise BloomguardError("this engine already has a survey: close that one first")
            self._stop_observing = observe(watched.dialect, self._recorder)
        self._began = time.monotonic()
        self._ended: float | None = None

    def attach(self, sessions: Any) -> None:
        """Name the sessions, or the engine, that a guard would be attached to.

        Other lookups are counted too, but not as skippable.
        """
        if self._ended is not None:
            raise BloomguardError("the survey is closed: make a new one")
        if isinstance(engine := getattr(sessions, "sync_engine", sessions), Engine):
            if engine.pool is not self._engine.pool:
                raise ValueError("this is not the survey's engine")
            self._recorder.has_engine_attached = True
            return
        is_async = self._engine.dialect.is_async
        cls = async_session_class(sessions) if is_async else session_class(sessions)
        self._attached.add(cls)
        if cls not in _listened_to:
            _listened_to.add(cls)
            event.listen(cls, "after_begin", note_session, insert=True)

    def report(self) -> SurveyReport:
        """What has been seen so far. It counts each table's rows, for the filter's size."""
        seconds = (self._ended or time.monotonic()) - self._began
        recorder = self._recorder
        attached = ["Session"] * bool(self._attached) + ["engine"] * recorder.has_engine_attached
        return summarise(recorder, seconds, self._engine, self._backend, self._refusal, attached)

    def close(self) -> None:
        """Stop watching. `report` still works."""
        with _starting_or_ending:
            if self._ended is None:
                self._ended = time.monotonic()
                self._stop_observing()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()

    def _first_read_has_effects(self) -> bool:
        # Only its listeners are looked at, so a session need not be given its arguments.
        sessions = [None, *(object.__new__(cls) for cls in list(self._attached))]
        return any(first_read_has_effects(None, one, self._engine) for one in sessions)

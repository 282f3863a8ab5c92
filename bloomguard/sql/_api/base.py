"""What Guard and AsyncGuard share: their options, and the methods that do no I/O."""

import numbers
from typing import Any

from sqlalchemy import Engine, Executable
from sqlalchemy.orm import Query, Session

from bloomguard._common.reports import FilterStats
from bloomguard._common.sizing import SizingPolicy
from bloomguard.sql._backends.base import USUAL_QUIET_WINDOW, InstallOptions
from bloomguard.sql._backends.key_spec import KeyColumns, KeySpec, key_parts
from bloomguard.sql._lookups import attach, core
from bloomguard.sql._lookups.answers import Answerer
from bloomguard.sql._lookups.explain import Explanation, explain
from bloomguard.sql._upkeep.manager import FilterManager


class _NotGiven(float):
    """A default that `install` can tell from the same number, given by the caller."""


DEFAULT_QUIET_WINDOW: float = _NotGiven(USUAL_QUIET_WINDOW)


def install_options(quiet_window: float, allow_publication: bool) -> InstallOptions:
    is_given = not isinstance(quiet_window, _NotGiven)
    return InstallOptions(quiet_window if is_given else None, allow_publication)


def check_seconds(name: str, value: float, *, most: float) -> None:
    if not isinstance(value, numbers.Real) or not 0 <= value <= most:
        raise ValueError(f"{name} must be from 0 to {most:g} seconds, not {value!r}")


def specs_of(keys: tuple[KeyColumns, ...]) -> list[KeySpec]:
    return [KeySpec.of(key_parts(key)) for key in keys]


class SQLGuard:
    def __init__(
        self,
        engine: Engine,
        specs: list[KeySpec],
        policy: SizingPolicy,
        quiet_window: float,
        max_staleness: float | None,
        background: bool,
        triggers: bool,
    ) -> None:
        if not specs:
            raise ValueError("name at least one column to guard, such as User.email")
        if engine.get_execution_options().get("schema_translate_map"):
            raise ValueError("the engine has a schema_translate_map: name the schema in the model")
        check_seconds("quiet_window", quiet_window, most=1)
        check_seconds("max_staleness", max_staleness or 0, most=86_400)
        if not (triggers or max_staleness):
            raise ValueError(
                "without triggers a guard learns of others' writes only by scanning again, so say "
                "for how many seconds they may go unseen, as in triggers=False, max_staleness=5"
            )
        self._manager = FilterManager(
            engine,
            specs,
            policy,
            quiet_window=quiet_window,
            max_staleness=max_staleness or 0.0,
            background=background,
            triggers=bool(triggers),
        )
        self._quiet_window = quiet_window
        self._answerer = Answerer(self._manager)
        self._attached: set[type[Session]] = set()

    @property
    def enabled(self) -> bool:
        """Set it to False to send every lookup to the database. Writes are still tracked."""
        return self._manager.enabled

    @enabled.setter
    def enabled(self, enabled: bool) -> None:
        self._manager.enabled = bool(enabled)

    def attach(self, sessions: Any) -> None:
        """Answer the absent lookups of a session factory's sessions, or a session class's.

        Given the engine, answer those of its new connections, and of any session that uses one.
        """
        self._manager.check_open()
        if engine := self._own_engine(sessions):
            return core.attach(self._answerer, engine)
        cls = self._session_class(sessions)
        attach.attach(self._answerer, self._manager.engine, cls)
        self._attached.add(cls)

    def detach(self, sessions: Any) -> None:
        """Undo `attach`."""
        if engine := self._own_engine(sessions):
            return core.detach(self._answerer, engine)
        cls = self._session_class(sessions)
        attach.detach(self._answerer, self._manager.engine, cls)
        self._attached.discard(cls)

    def stats(self) -> dict[str, FilterStats]:
        """By filter name, such as "users.email"."""
        return self._manager.stats()

    def explain(self, statement: Executable | Query[Any]) -> Explanation:
        """Whether this statement is skipped when its key is absent, and if not, why."""
        query = statement.statement if isinstance(statement, Query) else statement
        if not isinstance(query, Executable):
            raise TypeError(f"expected a statement or a Query, not {type(statement).__name__}")
        return explain(self._answerer.planner, self._manager, query)

    def _own_engine(self, given: Any) -> Engine | None:
        engine = getattr(given, "sync_engine", given)
        if not isinstance(engine, Engine):
            return None
        if engine.pool is not self._manager.engine.pool:
            raise ValueError("this guard was made for another engine: make a guard for each")
        return engine

    def _session_class(self, sessions: Any) -> type[Session]:
        return attach.session_class(sessions)

    def _detach_all(self) -> None:
        core.detach(self._answerer, self._manager.engine)
        while self._attached:
            attach.detach(self._answerer, self._manager.engine, self._attached.pop())

"""What Guard and AsyncGuard share: their options, and the methods that do no I/O."""

import numbers
from typing import Any

from sqlalchemy import Engine, Executable
from sqlalchemy.orm import Query, Session

from bloomguard._common.reports import FilterStats
from bloomguard._common.sizing import SizingPolicy
from bloomguard.sql._backends.base import USUAL_QUIET_WINDOW, InstallOptions
from bloomguard.sql._backends.key_spec import KeyColumns, KeySpec, table_columns
from bloomguard.sql._lookups import attach
from bloomguard.sql._lookups.judge import LookupJudge
from bloomguard.sql._lookups.statements.plans import Explanation, NoPlan
from bloomguard.sql._proof.session import option_doubt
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
    return [KeySpec.of(table_columns(key)) for key in keys]


class SQLGuard:
    def __init__(
        self,
        engine: Engine,
        specs: list[KeySpec],
        policy: SizingPolicy,
        quiet_window: float,
        max_staleness: float | None,
        background: bool,
    ) -> None:
        if not specs:
            raise ValueError("name at least one column to guard, such as User.email")
        if engine.get_execution_options().get("schema_translate_map"):
            raise ValueError("the engine has a schema_translate_map: name the schema in the model")
        check_seconds("quiet_window", quiet_window, most=1)
        check_seconds("max_staleness", max_staleness or 0, most=86_400)
        self._manager = FilterManager(
            engine,
            specs,
            policy,
            quiet_window=quiet_window,
            max_staleness=max_staleness or 0.0,
            background=background,
        )
        self._quiet_window = quiet_window
        self._judge = LookupJudge(self._manager)
        self._attached: set[type[Session]] = set()

    @property
    def enabled(self) -> bool:
        """Set it to False to send every lookup to the database. Writes are still tracked."""
        return self._manager.enabled

    @enabled.setter
    def enabled(self, enabled: bool) -> None:
        self._manager.enabled = bool(enabled)

    def attach(self, sessions: Any) -> None:
        """Answer the absent lookups of a session factory's sessions, or a session class's."""
        self._manager.check_open()
        cls = self._session_class(sessions)
        attach.attach(self._judge, self._manager.engine, cls)
        self._attached.add(cls)

    def detach(self, sessions: Any) -> None:
        """Undo `attach`."""
        cls = self._session_class(sessions)
        attach.detach(self._judge, self._manager.engine, cls)
        self._attached.discard(cls)

    def stats(self) -> dict[str, FilterStats]:
        """By filter name, such as "users.email"."""
        return self._manager.stats()

    def explain(self, statement: Executable | Query[Any]) -> Explanation:
        """Whether this statement is skipped when its key is absent, and if not, why."""
        query = statement.statement if isinstance(statement, Query) else statement
        if not isinstance(query, Executable):
            raise TypeError(f"expected a statement or a Query, not {type(statement).__name__}")
        plan = self._judge.planner.plan(query)
        if isinstance(plan, NoPlan):
            return Explanation(False, f"the database answers: {plan.message}")
        if doubt := option_doubt(query.get_execution_options()):
            return Explanation(False, f"the database answers: an execution option ({doubt})")
        specs = self._judge.planner.specs
        names = tuple(dict.fromkeys(specs[lookup.index].name for lookup in plan.lookups))
        return Explanation(True, f"skipped if the key is absent from {' or '.join(names)}", names)

    def _session_class(self, sessions: Any) -> type[Session]:
        return attach.session_class(sessions)

    def _detach_all(self) -> None:
        while self._attached:
            attach.detach(self._judge, self._manager.engine, self._attached.pop())

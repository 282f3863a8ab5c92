"""The `alembic.plugins` entry point, and what it does to autogenerate.

Alembic loads this half way through its own import, so nothing is imported from it up here. The
entry point's name is one that `autogenerate_plugins` matches by default.
"""

import importlib
from collections.abc import Iterator
from types import ModuleType
from typing import Any, Self


def hide_our_tables(context: Any, upgrade_ops: Any) -> Any:
    """Or autogenerate would drop them, after which our triggers fail every write."""
    from alembic.util import PriorityDispatchResult

    from bloomguard.sql._backends import BACKENDS

    is_included = context.run_name_filters
    backend = BACKENDS.get(context.dialect.name)

    def is_included_and_not_ours(name: str | None, kind: str, parents: Any) -> bool:
        is_ours = backend and name and backend.owns(kind, name)
        return not is_ours and bool(is_included(name, kind, parents))

    context.run_name_filters = is_included_and_not_ours
    return PriorityDispatchResult.CONTINUE


class _Plugin(ModuleType):
    def setup(self, plugin: Any) -> None:
        from alembic.util import DispatchPriority

        first = DispatchPriority.FIRST
        plugin.add_autogenerate_comparator(hide_our_tables, "autogenerate", priority=first)
        importlib.import_module("bloomguard._alembic.operations")

    def __iter__(self) -> Iterator[Self]:
        """Some releases of Alembic expect a collection of modules."""
        yield self


plugin = _Plugin(__name__)

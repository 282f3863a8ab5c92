"""The `alembic.plugins` entry point.

Alembic loads this half way through its own import, so nothing is imported from it up here. The
entry point's name is one that `autogenerate_plugins` matches by default.
"""

import importlib
from collections.abc import Iterator
from types import ModuleType
from typing import Any, Self


def _join_autogenerate(context: Any, upgrade_ops: Any) -> Any:
    from alembic.util import PriorityDispatchResult

    from bloomguard._alembic.autogenerate import register

    register(context.comparators)
    return PriorityDispatchResult.CONTINUE


class _Plugin(ModuleType):
    def setup(self, plugin: Any) -> None:
        from alembic.util import DispatchPriority

        first = DispatchPriority.FIRST
        plugin.add_autogenerate_comparator(_join_autogenerate, "autogenerate", priority=first)
        importlib.import_module("bloomguard._alembic.operations")

    def __iter__(self) -> Iterator[Self]:
        """Some releases of Alembic expect a collection of modules."""
        yield self


plugin = _Plugin(__name__)

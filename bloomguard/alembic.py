"""Gives Alembic `op.create_guard` and `op.drop_guard`, and hides our tables from autogenerate.

Alembic finds both by itself, as a plugin. Import this in env.py only where it cannot: bloomguard
is not installed as a package, or `autogenerate_plugins` leaves out "alembic.autogenerate.*".
"""

from alembic.autogenerate import comparators
from alembic.util import DispatchPriority

from bloomguard._alembic.operations import CreateGuardOp as CreateGuardOp
from bloomguard._alembic.operations import DropGuardOp as DropGuardOp
from bloomguard._alembic.plugin import hide_our_tables

__all__: list[str] = []

comparators.dispatch_for("autogenerate", priority=DispatchPriority.FIRST)(hide_our_tables)

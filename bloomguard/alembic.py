"""Gives Alembic `op.create_guard` and `op.drop_guard`, and has autogenerate look after guards.

Alembic 1.18 and later find all that by themselves, as a plugin. Import this in env.py where they
cannot: bloomguard is not installed as a package, or `autogenerate_plugins` leaves out
"alembic.autogenerate.*". Under an older Alembic, import it unless a model declares a `Guarded` key.
"""

from alembic.autogenerate import comparators

from bloomguard._alembic.autogenerate import register
from bloomguard._alembic.operations import CreateGuardOp as CreateGuardOp
from bloomguard._alembic.operations import DropGuardOp as DropGuardOp

__all__: list[str] = []

register(comparators)

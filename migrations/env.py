"""The Alembic environment of examples/user_service."""

import asyncio

from alembic import context
from sqlalchemy.ext.asyncio import create_async_engine

from examples.user_service.models import Base, database_url


def migrate(connection=None, **options):
    context.configure(connection, target_metadata=Base.metadata, render_as_batch=True, **options)
    with context.begin_transaction():
        context.run_migrations()


async def migrate_online():
    engine = create_async_engine(database_url())
    async with engine.connect() as connection:
        await connection.run_sync(migrate)
    await engine.dispose()


if context.is_offline_mode():
    migrate(url=database_url(), literal_binds=True, dialect_opts={"paramstyle": "named"})
else:
    asyncio.run(migrate_online())

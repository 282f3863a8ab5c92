"""A FastAPI user service that answers most 404s without a query.

    alembic upgrade head
    uvicorn examples.user_service.app:app --workers 2

For PostgreSQL, set DATABASE_URL=postgresql+asyncpg://user@host/name for both commands.
"""

import os
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Body, FastAPI, HTTPException, Path
from sqlalchemy import select
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine

from bloomguard.sql import AsyncGuard
from examples.user_service.models import Base, User, database_url

engine = create_async_engine(database_url())
Session = async_sessionmaker(engine, expire_on_commit=False)

guard = AsyncGuard(engine, Base.metadata)
if not os.environ.get("UNGUARDED"):  # to compare
    guard.attach(Session)


@asynccontextmanager
async def lifespan(app):
    yield
    await guard.close()
    await engine.dispose()


app = FastAPI(lifespan=lifespan)


def shown(user):
    if user is None:
        raise HTTPException(404, "no such user")
    return {"id": user.id, "email": user.email}


@app.post("/users", status_code=201)
async def sign_up(email: Annotated[str, Body(embed=True, max_length=254)]):
    try:
        async with Session.begin() as session:
            session.add(user := User(email=email))
    except IntegrityError:
        raise HTTPException(409, "that email is taken") from None
    return shown(user)


@app.get("/users/{user_id}")
async def by_id(user_id: Annotated[int, Path(ge=0, lt=2**31)]):
    async with Session() as session:
        return shown(await session.get(User, user_id))


@app.get("/users")
async def by_email(email: str):
    async with Session() as session:
        return shown(await session.scalar(select(User).where(User.email == email)))


@app.get("/stats")
async def stats():
    return {"worker": os.getpid(), "filters": guard.stats()}

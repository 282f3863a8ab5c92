"""Signed tokens, and a list of revoked ones that every request checks.

Nearly no token is revoked, so nearly every check is answered from memory. Yet once a logout has
returned, every worker refuses that token.

    export DATABASE_URL=postgresql+psycopg://user@host/name SECRET_KEY=something-long-and-random
    flask --app examples.revocation install
    gunicorn --workers 2 'examples.revocation:create_app()'
    flask --app examples.revocation purge    # now and then

SQLite works too.
"""

import contextlib
import os
import secrets
import time

from flask import Flask, abort, request
from itsdangerous import BadData, URLSafeTimedSerializer
from sqlalchemy import BigInteger, create_engine, delete
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, sessionmaker

from bloomguard.sql import Guard, Guarded

TOKEN_SECONDS = 24 * 3600


class Base(DeclarativeBase):
    pass


class Revoked(Base):
    __tablename__ = "revoked_tokens"
    # A busy worker asks PostgreSQL for new revocations about four times a second, and not on each
    # request. In return a logout waits up to 0.25 s, until no worker trusts an older answer.
    __table_args__ = (Guarded("jti", quiet_window=0.25),)

    jti: Mapped[str] = mapped_column(primary_key=True)  # the token's id
    revoked_at: Mapped[int] = mapped_column(BigInteger)


def setting(name):
    if not os.environ.get(name):
        raise SystemExit(f"set {name} in the environment: the top of {__file__} shows how")
    return os.environ[name]


def create_app():
    app = Flask(__name__)
    tokens = URLSafeTimedSerializer(setting("SECRET_KEY"))
    engine = create_engine(setting("DATABASE_URL"))
    Session = sessionmaker(engine)
    guard = Guard(engine, Base.metadata)
    guard.attach(Session)

    def authenticated():
        try:
            token = request.authorization and request.authorization.token
            claims = tokens.loads(token or "", max_age=TOKEN_SECONDS)
        except BadData:
            abort(401, "the token is missing, forged or expired")
        with Session() as session:
            if session.get(Revoked, claims["jti"]):
                abort(401, "the token was revoked")
        return claims

    @app.post("/login/<user>")
    def log_in(user):
        """A real service would check a password here."""
        return {"token": tokens.dumps({"user": user, "jti": secrets.token_hex(16)})}

    @app.get("/me")
    def me():
        return {"user": authenticated()["user"]}

    @app.post("/logout")
    def log_out():
        jti = authenticated()["jti"]
        # Another request may have revoked it a moment ago.
        with contextlib.suppress(IntegrityError), Session.begin() as session:
            session.add(Revoked(jti=jti, revoked_at=int(time.time())))
        return {}

    @app.get("/stats")
    def stats():
        return guard.stats()

    @app.cli.command()
    def install():
        """Create the table and its guard."""
        Base.metadata.create_all(engine)

    @app.cli.command()
    def purge():
        """Forget the tokens that have expired anyway."""
        with Session.begin() as session:
            oldest = int(time.time()) - TOKEN_SECONDS
            session.execute(delete(Revoked).where(Revoked.revoked_at < oldest))

    return app

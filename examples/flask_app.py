"""Flask-SQLAlchemy with a guard.

    flask --app examples.flask_app create-tables
    flask --app examples.flask_app run

With Flask-Migrate, `flask db migrate` drafts the guard along with its table.
"""

import os

from flask import Flask, request
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.orm import Mapped, mapped_column

from bloomguard.sql import Guard, Guarded

db = SQLAlchemy()


class Link(db.Model):
    __table_args__ = (Guarded("slug"),)

    slug: Mapped[str] = mapped_column(primary_key=True)
    url: Mapped[str]


def create_app():
    app = Flask(__name__)
    app.config["SQLALCHEMY_DATABASE_URI"] = os.environ.get("DATABASE_URL", "sqlite:///links.db")
    db.init_app(app)

    with app.app_context():  # neither line touches the database, so it need not exist yet
        guard = app.extensions["guard"] = Guard(db.engine, db.metadata)
        guard.attach(db.session)

    @app.cli.command()
    def create_tables():
        db.create_all()

    @app.put("/<slug>")
    def save(slug):
        db.session.merge(Link(slug=slug, url=request.json["url"]))
        db.session.commit()
        return "", 204

    @app.get("/<slug>")
    def look_up(slug):
        return {"url": db.get_or_404(Link, slug).url}

    return app

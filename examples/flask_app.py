"""Flask-SQLAlchemy with a guard: flask --app examples.flask_app run"""

import os

from flask import Flask, request
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.orm import Mapped, mapped_column

from bloomguard.sql import Guard

db = SQLAlchemy()


class Link(db.Model):
    slug: Mapped[str] = mapped_column(primary_key=True)
    url: Mapped[str]


def create_app():
    app = Flask(__name__)
    app.config["SQLALCHEMY_DATABASE_URI"] = os.environ.get("DATABASE_URL", "sqlite:///links.db")
    db.init_app(app)

    with app.app_context():
        db.create_all()
        guard = app.extensions["guard"] = Guard(db.engine, Link.slug)
        guard.install()
        guard.attach(db.session)

    @app.put("/<slug>")
    def save(slug):
        db.session.merge(Link(slug=slug, url=request.json["url"]))
        db.session.commit()
        return "", 204

    @app.get("/<slug>")
    def look_up(slug):
        return {"url": db.get_or_404(Link, slug).url}

    return app

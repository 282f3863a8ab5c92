"""The tables that the SQL tests share."""

import uuid

from sqlalchemy import BigInteger, ForeignKey, String, TypeDecorator
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship


class Lowercase(TypeDecorator):
    impl = String
    cache_ok = True

    def process_bind_param(self, value, dialect):
        return value and value.lower()


class Base(DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    email: Mapped[str | None] = mapped_column(String(80), unique=True)
    age: Mapped[int | None]
    posts: Mapped[list["Post"]] = relationship(back_populates="author")


class Post(Base):
    __tablename__ = "posts"
    id: Mapped[int] = mapped_column(primary_key=True)
    author_id: Mapped[int] = mapped_column(ForeignKey("users.id"))
    author: Mapped[User] = relationship(back_populates="posts")


class Follow(Base):
    __tablename__ = "follows"
    a: Mapped[int] = mapped_column(primary_key=True)
    b: Mapped[str] = mapped_column(primary_key=True)


class Token(Base):
    __tablename__ = 'Odd "name": 100%'
    id: Mapped[uuid.UUID] = mapped_column(primary_key=True)
    digest: Mapped[bytes] = mapped_column("select :it's %s")
    handle: Mapped[str] = mapped_column(Lowercase)
    big: Mapped[int] = mapped_column(BigInteger)


class Person(Base):
    __tablename__ = "people"
    id: Mapped[int] = mapped_column(primary_key=True)
    kind: Mapped[str]
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "person"}  # noqa: RUF012


class Engineer(Person):
    __tablename__ = "engineers"
    id: Mapped[int] = mapped_column(ForeignKey("people.id"), primary_key=True)
    badge: Mapped[str]
    __mapper_args__ = {"polymorphic_identity": "engineer"}  # noqa: RUF012


class Manager(Person):
    __mapper_args__ = {"polymorphic_identity": "manager"}  # noqa: RUF012


TOKEN_ID = uuid.UUID(int=2**100 + 7)
ALL_KEYS = (
    *(User.id, User.email, Post.author_id, (Follow.a, Follow.b)),
    *(Token.id, Token.digest, Token.handle, Token.big, Person.id, Engineer.badge),
)


def sample_rows():
    return [
        *(User(id=n, email=f"u{n}@example.com", age=20 + n) for n in range(1, 6)),
        *(Post(id=n, author_id=1 + n % 2) for n in range(1, 5)),
        Follow(a=1, b="x"),
        Follow(a=2, b="y"),
        Token(id=TOKEN_ID, digest=b"\x00\xff\\", handle="Zoë", big=2**62),
        Person(id=1),
        Engineer(id=2, badge="e2"),
        Manager(id=3),
    ]

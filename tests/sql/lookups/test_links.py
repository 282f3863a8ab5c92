"""A value that is required of one integer column is required of those that must equal it."""

import pytest
from sqlalchemy import Column, ForeignKey, Integer, Table, or_, select
from sqlalchemy.orm import DeclarativeBase, Mapped, WriteOnlyMapped, mapped_column, relationship


class Base(DeclarativeBase):
    pass


link = Table(
    "link",
    Base.metadata,
    Column("team_id", ForeignKey("teams.id"), primary_key=True),
    Column("player_id", ForeignKey("players.id"), primary_key=True),
)
loose = Table("loose", Base.metadata, Column("player_id", Integer))


class Player(Base):
    __tablename__ = "players"
    id: Mapped[int] = mapped_column(primary_key=True)


class Team(Base):
    __tablename__ = "teams"
    id: Mapped[int] = mapped_column(primary_key=True)
    players: WriteOnlyMapped[Player] = relationship(secondary=link)


LINKED = (Player.id == link.c.player_id, link.c.team_id == Team.id)
SKIPPED = {
    "ON": lambda s, n: select(Player).join(link).where(link.c.team_id == 1, Player.id == n),
    "WHERE": lambda s, n: select(Player).where(*LINKED, Team.id == 1, Player.id == n),
    "relationship": lambda s, n: s.get(Team, 1).players.select().where(Player.id == n),
    "a list": lambda s, n: select(Player).where(*LINKED, Team.id == 1, Player.id.in_([n, 9])),
    "OR": lambda s, n: select(Player).where(
        *LINKED, Team.id == 1, or_(Player.id == n, Player.id == 9)
    ),
}
SENT = {
    "unequal": lambda n: select(Player).where(
        Player.id >= link.c.player_id, link.c.team_id == 1, Player.id == n
    ),
    "in a branch": lambda n: select(Player).where(
        or_(LINKED[0], Player.id > 0), link.c.team_id == 1, Player.id == n
    ),
}


@pytest.fixture
def teams(site):
    site.outside("CREATE TABLE loose (player_id text)", "INSERT INTO loose VALUES ('02')")
    Base.metadata.create_all(site.engine)
    with site.Plain.begin() as session:
        session.add_all([Team(id=1, players=[Player(id=1)]), Player(id=2)])
    return site


def test_a_membership_test_is_skipped(teams, subtests):
    guard = teams.guard((link.c.team_id, link.c.player_id))

    def skipped():
        return guard.stats()["link.team_id,player_id"].skipped

    for name, form in SKIPPED.items():
        with subtests.test(name), teams.Session() as session:
            before = skipped()
            assert [session.scalar(form(session, n)) is None for n in (1, 2)] == [False, True]
            assert skipped() == before + 1
    for name, form in SENT.items():
        with subtests.test(name), teams.Session() as session:
            assert session.scalar(form(2)).id == 2


def test_not_to_a_column_that_only_the_model_takes_for_an_integer(teams):
    teams.guard(loose.c.player_id)
    for value in (2, "2"):
        statement = select(Player.id).where(Player.id == loose.c.player_id, Player.id == value)
        outcome, is_skipped = teams.agrees(lambda session, s=statement: session.scalar(s))
        assert (outcome == 2 or teams.is_postgres, is_skipped) == (True, False)

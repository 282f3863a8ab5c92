"""PostgreSQL roles, each as a Site that connects as it."""

import uuid

import pytest

from tests.support.site import Site


@pytest.fixture
def new_role(pg, closing):
    """Makes a role that has only the given rights on the table of users."""
    return lambda rights=None: closing(Site(pg.new_role(rights)))


@pytest.fixture
def new_owner(pg, closing):
    """Makes a role that owns the given tables, and may create a schema for their guards."""

    def make(*tables):
        name = f"Owner-{uuid.uuid4().hex[:8]}"  # it needs quoting
        pg.outside(
            f'CREATE ROLE "{name}" LOGIN',
            f'GRANT CREATE ON DATABASE {pg.url.database} TO "{name}"',
            f'GRANT CREATE ON SCHEMA public TO "{name}"',
            *(f'ALTER TABLE {table} OWNER TO "{name}"' for table in tables),
        )
        return closing(Site(pg.url.set(username=name)))

    return make

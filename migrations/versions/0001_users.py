"""Create the users table and guard its keys."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade():
    op.create_table(
        "users",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("email", sa.String(120), nullable=False),
        sa.UniqueConstraint("email", name="users_email_key"),
    )
    op.create_guard("users", "id")
    op.create_guard("users", "email")


def downgrade():
    op.drop_guard("users", "email")
    op.drop_guard("users", "id")
    op.drop_table("users")

"""Allow longer emails: how to alter a guarded table.

On SQLite, batch mode recreates the table without its triggers, so the guards are created again.
Autogenerate drafts those two lines.
"""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def resize_email(length):
    before = sa.Table(  # offline mode cannot reflect it
        "users",
        sa.MetaData(),
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("email", sa.String, nullable=False),
        sa.UniqueConstraint("email", name="users_email_key"),
    )
    with op.batch_alter_table("users", copy_from=before) as users:
        users.alter_column("email", type_=sa.String(length))
    op.create_guard("users", "id")
    op.create_guard("users", "email")


def upgrade():
    resize_email(254)


def downgrade():
    resize_email(120)

"""What Alembic gets from bloomguard."""

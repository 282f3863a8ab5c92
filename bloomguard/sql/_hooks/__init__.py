"""Where SQLAlchemy hands a statement to a guard: in a session, or on a connection."""

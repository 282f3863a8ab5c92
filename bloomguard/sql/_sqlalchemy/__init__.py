"""Every use of a name that SQLAlchemy does not document. Tested on 2.0 and 2.1."""

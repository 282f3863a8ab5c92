"""What the LMDB and SQL guards both do, written once."""

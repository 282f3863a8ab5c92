"""PostgreSQL: triggers and a log, read by polls or trusted through quiet windows."""

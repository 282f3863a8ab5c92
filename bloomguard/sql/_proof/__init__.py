"""When an "absent" may be trusted: what is committed, and what the caller can see."""

"""What users hold: Guard and AsyncGuard."""

"""Watches what the application does on its own connections."""

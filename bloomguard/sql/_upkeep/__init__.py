"""Loads, rebuilds and verifies a guard's filters."""

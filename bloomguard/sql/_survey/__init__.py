"""Watches an application's lookups, and works out whether a guard would pay. It writes nothing."""

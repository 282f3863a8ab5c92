"""Which statements are lookups, and which keys they ask for. No I/O."""

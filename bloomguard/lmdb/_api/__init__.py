"""What a program holds: py-lmdb's classes, guarded, and the guard itself."""

"""Answering a lookup and recording a write: the proof, each filter's state, and the kernel."""

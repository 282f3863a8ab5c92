"""Time, waiting, threads, locks, forks and catching, for a guest in someone else's process.

The application may freeze its clock, turn its threads into greenlets at any moment, and raise from
a signal handler between any two bytecodes. Only this package deals with that.
"""

"""Raises an exception at one place after another in a piece of work, as a signal handler might."""

import dis
import gc
import itertools
import sys
from pathlib import Path

import bloomguard
from bloomguard.lmdb._files.commit_lock import CommitLock

_PACKAGE = str(Path(bloomguard.__file__).parent)


def at_calls(interrupt):
    """Where Python runs signal handlers: as a function is entered, and as one in C returns.

    It runs none between a `with` block's `__enter__` and its body, except in 3.14, by a bug.
    """

    def on_event(frame, event, function):
        is_entered = event == "call" and _runs_handlers_on_entry(frame)
        has_returned = event == "c_return" and function.__name__ != "__enter__"
        if (is_entered or has_returned) and frame.f_globals is not globals():
            interrupt(frame)

    sys.setprofile(on_event)


def _runs_handlers_on_entry(frame):
    """A generator that is being closed is called too, but skips this instruction.

    From 3.13 that looks just like being resumed, so there only the start of a function counts.
    """
    opcode, argument = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2]
    is_start = argument & 3 == 0
    return opcode == dis.opmap["RESUME"] and (is_start or sys.version_info < (3, 13))


def at_lines(interrupt):
    """Before each line of ours, once in each call.

    Python runs no signal handler as a `with` block is left, which repeats its first line, nor
    between the lines of the commit lock that call nothing.
    """

    def on_call(frame, _event, _argument):
        entered = set()

        def on_line(frame, event, _argument):
            if event == "line" and frame.f_lineno not in entered:
                entered.add(frame.f_lineno)
                interrupt(frame)
            return on_line

        is_ours = frame.f_code.co_filename.startswith(_PACKAGE)
        return on_line if is_ours and frame.f_code is not CommitLock._try.__code__ else None

    sys.settrace(on_call)


def interrupted(work, places, step, error):
    """The exception, which came at the `step`th place. None if the work has fewer places."""
    counter, raised = itertools.count(), []

    def interrupt(frame):
        if next(counter) == step:
            raised.append(error(f"at {frame.f_code.co_filename}:{frame.f_lineno}"))
            raise raised[0]

    try:
        gc.disable()  # Python itself would swallow an exception in a __del__ of earlier garbage
        places(interrupt)
        work()
    except error as arrived:
        return arrived
    finally:
        sys.setprofile(None)
        sys.settrace(None)
        gc.enable()
    assert not raised, f"the exception {raised[0]} was swallowed"
    return None

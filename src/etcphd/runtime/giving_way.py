"""Compiling on one thread without holding up the others, which share Python's lock with it."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_TURN_SECONDS = 5e-4
_LONG_CALL_SECONDS, _REST_SECONDS = 0.004, 0.01
_this_thread = threading.local()


@contextlib.contextmanager
def giving_way() -> Iterator[None]:
    """Let threads take short turns. Another waits out a whole turn each time it calls into C."""
    usual = sys.getswitchinterval()
    is_short = usual < 2 * _TURN_SECONDS  # as another tracker's thread, or the caller, has set it
    if not is_short:
        sys.setswitchinterval(_TURN_SECONDS)
    _this_thread.gives_way = True
    try:
        yield
    finally:
        _this_thread.gives_way = False
        if not is_short:
            sys.setswitchinterval(usual)


@contextlib.contextmanager
def rests_after_long_calls() -> Iterator[None]:
    """If this thread is `giving_way`, let the others catch up after each call that kept the lock.

    No turn ends inside a call into C, and lowering ends with half a dozen long ones in a row.
    Watching for them doubles Python's time, so tracing, which makes none, is best left outside.
    """
    if not getattr(_this_thread, "gives_way", False) or sys.getprofile() is not None:
        yield
        return
    last = time.perf_counter()

    def at_call_or_return(*_: object) -> None:
        nonlocal last
        now = time.perf_counter()
        if now - last > _LONG_CALL_SECONDS:
            time.sleep(_REST_SECONDS)
            now = time.perf_counter()
        last = now

    sys.setprofile(at_call_or_return)
    try:
        yield
    finally:
        sys.setprofile(None)

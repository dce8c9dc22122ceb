"""Pausing Python's garbage collector."""

import contextlib
import gc
from collections.abc import Iterator

# Python 3.12 starts with a few hundred objects frozen, and any `gc.freeze` adds thousands.
_FROZEN_BY_PYTHON = 1000


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Keep the collector from searching the many objects that imports and tracing make.

    A full search stops every thread for a tenth of a second.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        # Frozen and thawed, they count as old, and so bring on no search afterwards either.
        is_callers = gc.get_freeze_count() > _FROZEN_BY_PYTHON
        gc.freeze()
        if not is_callers:  # what the caller froze stays so
            gc.unfreeze()
        gc.enable()

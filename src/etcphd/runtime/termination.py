"""Putting SIGTERM off until the work is saved, as a scheduler expects."""

import signal
import threading
from typing import Any, Self


class Termination:
    """Notes SIGTERM inside its block. At `obey`, or at the end, it does what it would have done.

    Attributes:
        is_asked: Whether the signal has come.
    """

    def __init__(self) -> None:
        self.is_asked = False
        self._before: Any = None

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGTERM) not in (signal.SIG_IGN, None):
            self._before = signal.signal(signal.SIGTERM, self._note)
        return self

    def __exit__(self, *error: Any) -> None:
        if self._before is not None:
            signal.signal(signal.SIGTERM, self._before)
            if self.is_asked:
                self.is_asked = False
                signal.raise_signal(signal.SIGTERM)

    def obey(self) -> None:
        """End the process, or call the program's own handler, which may let the work go on."""
        self.is_asked = True
        self.__exit__()
        self.__enter__()

    def _note(self, *details: Any) -> None:
        self.is_asked = True

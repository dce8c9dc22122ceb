"""Putting SIGTERM off until the work is saved, as a scheduler expects."""

import signal
import threading
from typing import Any, Self


class Termination:
    """From `defer` on, SIGTERM is only noted. It takes effect at `obey`, or when the block ends.

    Attributes:
        is_asked: Whether the signal has come.
    """

    def __init__(self) -> None:
        self.is_asked = False
        self._before: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._restore(send=self.is_asked)

    def defer(self) -> None:
        """Call it once there is work to lose; until then, the signal need not wait."""
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGTERM) not in (signal.SIG_IGN, None, self._note):
            self._before = signal.signal(signal.SIGTERM, self._note)

    def obey(self) -> None:
        """End the process, or call the program's own handler, which may let the work go on."""
        self._restore(send=True)

    def _restore(self, send: bool) -> None:
        before, self._before, self.is_asked = self._before, None, False
        if before is not None:
            signal.signal(signal.SIGTERM, before)
            if send:
                signal.raise_signal(signal.SIGTERM)

    def _note(self, *details: Any) -> None:
        self.is_asked = True

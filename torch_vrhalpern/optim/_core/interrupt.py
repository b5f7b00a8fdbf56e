"""Deferring Ctrl-C during the in-place operations that must all happen together."""

import signal
from typing import Any


class InterruptHold:
    """Between `begin` and `end`, SIGINT is noted and not acted on; `end` delivers it."""

    def __init__(self) -> None:
        self._handler: Any = None
        self._arrived = False

    def begin(self) -> None:
        try:
            self._handler = signal.signal(signal.SIGINT, self._note)
        except ValueError:  # Python delivers signals only to the main thread
            self._handler = None

    def end(self) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        if self._arrived:
            signal.raise_signal(signal.SIGINT)

    def __enter__(self) -> None:
        self.begin()

    def __exit__(self, *_: object) -> None:
        self.end()

    def _note(self, *_: object) -> None:
        self._arrived = True

"""Turning SIGINT and SIGTERM into a request to stop after the current step."""

import signal
import threading
from typing import Any, NoReturn

from .._runtime import ranks


class StopRequest:
    """Within the context, the first signal is only noted. A second Ctrl-C interrupts at once."""

    def __init__(self) -> None:
        self.signal: int | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> "StopRequest":
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: object) -> None:
        # torchrun passes on a Ctrl-C that its workers have already had from the terminal.
        if number == signal.SIGINT and self.signal is not None and ranks.world_size() == 1:
            raise KeyboardInterrupt
        self.signal = number

    def leave(self) -> NoReturn:
        """Exit as the signal would have made the program exit.

        A rank that another's signal stopped exits as for SIGTERM.
        """
        if self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        raise SystemExit(128 + signal.SIGTERM)

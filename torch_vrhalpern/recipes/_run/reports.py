"""When a run stops to show how it is doing."""

import time
from collections.abc import Callable
from typing import NamedTuple

from ...training import FitResult
from .budget import Timing

REPORTS = 12  # of the scores, in a run
_PREVIEW_AFTER = 10.0  # seconds
_MOST_REPORTING = 0.03  # of the time of a run that is given minutes


class Reports(NamedTuple):
    """What a trainer shows. None of it changes the run.

    Attributes:
        scores: logs them.
        closing: estimates the seconds that the final scores will take.
        preview: shows samples, without the wait for a scorer.
        after_step: logs what the step itself has measured.
    """

    scores: Callable[[FitResult], None]
    closing: Callable[[], float]
    preview: Callable[[FitResult], None] | None = None
    after_step: Callable[[FitResult], None] | None = None


class Reporter:
    """Call it after each step. Scores come once in `every` steps, or with a `timing` by the clock."""

    def __init__(self, reports: Reports, began: float, every: int, timing: Timing | None) -> None:
        self._reports, self._every, self._timing = reports, every, timing
        self._preview, self._preview_at = reports.preview, began + _PREVIEW_AFTER
        self._scores_at: float | None = None

    def __call__(self, state: FitResult) -> None:
        start, timing = time.monotonic(), self._timing
        is_due = state.steps % self._every == 0 if timing is None else self._is_time(start, timing)
        if self._reports.after_step is not None:
            self._reports.after_step(state)
        if self._preview is not None and (is_due or start >= self._preview_at):
            self._preview(state)
            self._preview = None
        if is_due and timing is not None:
            self._report_in_time(state, timing)
        elif is_due:
            self._reports.scores(state)
        if timing is not None:
            timing.leave_out(time.monotonic() - start)

    def _is_time(self, now: float, timing: Timing) -> bool:
        if self._scores_at is None:
            self._scores_at = now + timing.seconds / REPORTS
        return now >= self._scores_at

    def _report_in_time(self, state: FitResult, timing: Timing) -> None:
        if not timing.closing and not timing.is_decided:
            timing.closing = self._reports.closing()
        start = time.monotonic()
        self._reports.scores(state)
        seconds = time.monotonic() - start
        pause = max(timing.seconds / REPORTS, seconds / _MOST_REPORTING)
        self._scores_at, timing.reporting = start + pause, seconds / pause


def seconds_for(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start

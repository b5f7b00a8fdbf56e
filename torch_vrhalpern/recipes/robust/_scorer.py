"""The scores of a run against attacks: its curves, and the audit at its end."""

import dataclasses
import functools
from typing import Any

from torch import nn

from ..._runtime.modes import in_eval_mode
from ...game._attacks import gradient_at
from ...training import FitResult
from .._audit.case import Case, audited
from .._audit.page import examples_picture, page_of
from .._data.data import Data
from .._run import console
from .._run.folder import RunFolder
from .._run.own_files import AUDIT
from .._run.reports import seconds_for
from .._run.request import Request
from ._games import AdversarialTraining
from ._scores import accuracy_under_pgd, case_on_test_split

_IN_A_CURVE, _TIMED, _FEWEST_AUDITED, _MOST_AUDITED = 250, 64, 100, 2000  # test samples
_CURVES_STEPS = 8
_AUDITS_SHARE = 0.1  # of a run's minutes
_AUDITS_GRADIENTS = 5  # for each sample and each of test_attack_steps, if about half the samples are robust


class Scorer:
    def __init__(self, game: AdversarialTraining, data: Data, request: Request) -> None:
        self._game, self._plan, self._data, self._request = game, game.plan, data, request

    def _case(self, model: nn.Module, count: int) -> Case:
        return case_on_test_split(self._plan, model, self._game.deviation, self._data, count)

    def log_scores(self, state: FitResult) -> None:
        """Log the accuracies, unless the watch's checks already do."""
        assert state.logger is not None
        if self._game.watch is None or self._game.watch.latest is None:
            for name, value in accuracy_under_pgd(
                self._case(self._game.averaged(), _IN_A_CURVE), _CURVES_STEPS
            ).items():
                state.logger.scalar(f"score/{name}", value, state.steps)

    def log_check(self, state: FitResult) -> None:
        watch, logger = self._game.watch, state.logger
        if watch is None or watch.latest is None or watch.checked_at != state.steps or logger is None:
            return
        logger.robustness(watch.latest, state.steps)
        logger.diagnose()  # so that a warning comes before what was done about it
        logger.scalar("score/clean_accuracy", watch.latest.clean, state.steps)
        logger.scalar("score/robust_accuracy", watch.latest.robust, state.steps)
        logger.scalar("robustness/attack_steps", self._game.steps, state.steps)
        logger.scalar("robustness/anchor_pull", watch.pull, state.steps)
        for step, action in watch.actions:
            if step == state.steps:
                console.say(self._request, f"Step {step:,}: {action}")

    @functools.cached_property
    def _seconds_for_a_gradient(self) -> float:
        """The time of one sample's gradient."""
        case = self._case(self._game.averaged(), _TIMED)
        inputs = case.inputs.to(next(case.model.parameters()).device)
        with in_eval_mode(case.model):
            times = [seconds_for(lambda: gradient_at(case.model, inputs).cpu()) for _ in range(3)]
        return max(min(times), 1e-9) / len(inputs)

    def _seconds_to_audit(self, count: int) -> float:
        return count * _AUDITS_GRADIENTS * self._plan.test_attack_steps * self._seconds_for_a_gradient

    def _audited_count(self) -> int:
        plan, count = self._plan, _MOST_AUDITED
        if plan.minutes is not None:
            count = int(60 * plan.minutes * _AUDITS_SHARE / self._seconds_to_audit(1)) // 50 * 50
        return min(plan.audit_samples or min(max(count, _FEWEST_AUDITED), _MOST_AUDITED), len(self._data.test or ()))

    def closing_seconds(self) -> float:
        clean = len(self._data.test or ()) * self._seconds_for_a_gradient / 2
        return clean + (self._seconds_to_audit(self._audited_count()) if self._plan.epsilon else 0.0)

    def audit(self, model: nn.Module, folder: RunFolder) -> dict[str, Any]:
        """Write its page and picture, and return its part of the metrics."""
        game, case = self._game, self._case(model, self._audited_count())
        if case.epsilon and case.ball.unit.any() and self._plan.ramp and game.batches < self._plan.ramp:
            warning = "The run ended while epsilon was still rising. Train for longer, or shorten the ramp."
            case = dataclasses.replace(case, warnings=[warning])
        scores: dict[str, Any] = {"test_samples": len(self._data.test or ())}
        if game.watch is not None:
            kept = game.watch.kept()
            scores["watch"] = {"actions": game.watch.actions, "kept_step": kept and kept["step"]}
            if kept is not None:
                console.say(self._request, f"The model of step {kept['step']:,} is kept, as the last one is worse.")
        report = audited(case, next(model.parameters()).device, self._plan.test_attack_steps)
        if folder.writes:
            folder.write("attacks.png", examples_picture(report._examples))
            folder.write(AUDIT, page_of(report))
        return {"robust_accuracy": report.robust, **scores, "audit": report.as_dict()}

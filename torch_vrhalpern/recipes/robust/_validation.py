"""Monitoring adversarial training: checking it on held-out samples, reacting, and keeping the best model."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from ..._runtime import ranks
from ..._runtime.formats import Format
from ...game._robustness import RobustnessCheck

HELD_OUT, FEWEST_HELD_OUT, OF_TRAINING = 256, 50, 192  # samples
INTERVAL = 250  # steps between checks; twice as many while there is nothing to act on
_MOST_STEPS = 7  # of the attack
_WANTED_GAP, _WIDE_GAP = 0.25, 0.4  # in robust loss, between held-out and training samples
_DOUBLING_GAP = 0.4  # this much excess gap doubles the pull. The gap responds slowly, so a faster rule would overshoot.
_FIRST_PULL, _MOST_PULL = 30.0, 1000.0  # below the first, it hardly acts
_PULL_TIMES_SAMPLES, _MOST_STARTING_PULL = 450_000, 200.0  # few pictures overfit before the first checks can show it
_DECAY_PER_PULL = 0.01  # for random starting weights, zero is the better anchor
_PULLS_RISE = 1.05  # in one step. The optimizer takes a pull that the weights have not followed for an edit of them.
_WORSE_LOSS = 0.1  # a smaller drop from the best check is within noise
_STATE = Format("validation state")


class Validation(nn.Module):
    """Monitors a run. Its schedule goes by steps and its state is in the game's, so a run resumes exactly.

    Args:
        game: an `AdversarialTraining`.
        training, held_out: a batch of each.
        pull: to start with. It never falls below half of that.
        decays: whether most of the pull is toward zero, as weight decay.

    Attributes:
        latest: the newest check, and `checked_at` its step.
        actions: what it has done, as sentences with their steps.
        pull: the anchor_pull that it wants.
    """

    def __init__(
        self, game: Any, training: Sequence[Tensor], held_out: Sequence[Tensor], pull: float, decays: bool
    ) -> None:
        super().__init__()
        self._game: Callable[[], Any] = lambda: game  # which must not become a submodule
        self._batches = training, held_out
        self.latest: RobustnessCheck | None = None
        self.checked_at = self._step = 0
        self.actions: list[list[Any]] = []
        self._interval, self.pull, self._least_pull, self._decays = INTERVAL, pull, max(1.0, pull / 2), decays
        self._best: dict[str, Any] | None = None
        self._at_end: tuple[int, RobustnessCheck] | None = None

    def after_step(self, step: int, optimizers: Sequence[Optimizer]) -> None:
        self._step = step
        groups = [group for each in optimizers for group in each.param_groups if _is_pulled(group)]
        game = self._game()
        for group in groups:
            toward_start = min(self.pull, _FIRST_PULL) if self._decays else self.pull
            group["anchor_pull"] = min(toward_start, group["anchor_pull"] * _PULLS_RISE)
            if self._decays:
                group["weight_decay"] = max(game.plan.optimizer.weight_decay, _DECAY_PER_PULL * (self.pull - 1))
        if step % self._interval or step <= game.plan.ramp:
            return
        model = game.averaged()
        check = self.latest = ranks.from_first(game.check(*self._batches, model))
        self.checked_at = step
        if check.has_weak_attack():
            self._strengthen_attack(check)
        elif self._best is None or check.robust >= self._best["robust"]:
            weights = {name: value.clone() for name, value in model.state_dict().items()}
            self._best = {"step": step, "robust": check.robust, "loss": check.robust_loss, "weights": weights}
        if groups:
            self._set_pull(check)
        is_calm = self.pull == 1 and check.under_training_attack - check.training_robust < 0.08
        self._interval = 2 * INTERVAL if is_calm else INTERVAL

    def _strengthen_attack(self, check: RobustnessCheck) -> None:
        game = self._game()
        if game.steps >= _MOST_STEPS:
            return
        game.steps = min(2 * game.steps + 1, _MOST_STEPS)
        action = f"The training attack had become too weak, and now takes {game.steps} steps."
        if self._best is not None and self._best["robust"] > check.robust:
            game.go_back_to(self._best["weights"])
            action += f" The model went back to step {self._best['step']:,}."
        self.actions.append([self._step, action])

    def _set_pull(self, check: RobustnessCheck) -> None:
        """Once the model begins to overfit, the pull rises and falls so as to hold the generalisation gap."""
        if self.pull > 1:
            doublings = min((check.gap - _WANTED_GAP) / _DOUBLING_GAP, 1)
            self.pull = min(max(self.pull * 2**doublings, self._least_pull), _MOST_PULL)
        elif check.gap > _WIDE_GAP:
            self.pull = _FIRST_PULL
            self.actions.append([self._step, "The model had begun to overfit, so the pull on its weights rises."])

    def kept(self) -> dict[str, Any] | None:
        """The best earlier model's "step" and "weights", if the present one is clearly worse on held-out samples."""
        if self._best is None:
            return None
        check = self.latest
        if check is None or self.checked_at != self._step:
            if self._at_end is None or self._at_end[0] != self._step:
                self._at_end = self._step, self._game().check(*self._batches, self._game().averaged())
            check = self._at_end[1]
        is_worse = (
            check.robust < self._best["robust"] - check.noise and check.robust_loss > self._best["loss"] + _WORSE_LOSS
        )
        return self._best if is_worse else None

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "format": _STATE.version,
            "step": self._step,
            "checked_at": self.checked_at,
            "latest": self.latest and list(self.latest),
            "actions": self.actions,
            "interval": self._interval,
            "pull": self.pull,
            "attack_steps": self._game().steps,
            "best": self._best,
            "keeps_best": self.kept() is not None,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        state = _STATE.upgraded(state)
        self._step, self.checked_at, self.actions = state["step"], state["checked_at"], list(state["actions"])
        self.latest = state["latest"] and RobustnessCheck(*state["latest"])
        self._interval, self.pull, self._best = state["interval"], state["pull"], state["best"]
        self._game().steps = state["attack_steps"]


def starting_pull(pictures: int) -> float:
    pull = _PULL_TIMES_SAMPLES / pictures
    return min(pull, _MOST_STARTING_PULL) if pull >= _FIRST_PULL else 1.0


def _is_pulled(group: dict[str, Any]) -> bool:
    """Whether the group has a pull, as only a model under VRHalpernSOAP does."""
    return bool(group.get("role") == "model" and group["anchor_pull"])


def kept_weights(game_state: dict[str, Any]) -> dict[str, Tensor] | None:
    """From a checkpoint, the model's state dict if an earlier one was kept."""
    state = game_state.get("watch._extra_state")
    return state["best"]["weights"] if state is not None and state["keeps_best"] else None

"""The order of the audit's attacks: cheap ones first, and more expensive ones on the samples that survive."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...game._attacks import gradient_at, margins
from ...game._ball import Ball
from .._data.pieces import piece_size
from .searches import Found, Search
from .target import PASSES, Target, in_pieces

_MOST_CLASSES = 9  # that are aimed at in turn, as in AutoAttack
_CHECK_QUERIES, _SHORT_QUERIES, _LONG_QUERIES = 200, 400, 3000
_TOLERATED = 0.01  # of the samples: a search without gradients may break this many more without raising suspicion
NOTHING_MOVES = "Every column is a category or fixed, so nothing is attacked, and robust accuracy is clean accuracy."
Attack = Callable[[Tensor, Tensor, Tensor], Found]
"""From inputs, labels and the strongest changes so far."""


class Cascade:
    """The samples stay on the host, and go to the device a batch at a time.

    Attributes:
        predictions: of the model on the clean inputs.
        survives: whether it is right on each sample, clean and under every attack so far.
        found: the strongest changes. Those of the samples that were broken have been checked on the model.
        broken: how many samples each attack broke, by its name.
    """

    def __init__(
        self,
        target: Target,
        ball: Ball,
        epsilon: float,
        inputs: Tensor,
        labels: Tensor,
        predictions: Tensor | None = None,
    ) -> None:
        self.target, self.ball, self.epsilon, self.inputs, self.labels = target, ball, epsilon, inputs, labels
        self._search, self._size = Search(target, ball, epsilon), min(128, piece_size(inputs.shape[1:]))
        self.predictions = self.on_device(target.predictions, inputs) if predictions is None else predictions
        self.survives, self.found = self.predictions == labels, Found.nothing(inputs)
        self.broken: dict[str, int] = {}
        self.warnings: list[str] = []
        self.on_attack: Callable[[str, float], object] | None = None
        self._has_fallen_back = False

    def on_device(self, function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
        device = self.ball.unit.device
        return in_pieces(lambda *piece: function(*(each.to(device) for each in piece)).cpu(), self._size, *columns)

    def attack(self, name: str, attack: Attack, rows: Tensor | None = None) -> int:
        """Run an attack on those of these rows that still survive. Returns how many it broke."""
        rows = self.survives.nonzero()[:, 0] if rows is None else rows[self.survives[rows]]
        before = int(self.survives.sum())
        for some in rows.split(self._size) if len(rows) else ():
            columns = self.inputs, self.labels, self.found.changes
            inputs, labels, changes = (each[some].to(self.ball.unit.device) for each in columns)
            found = attack(inputs, labels, changes)
            is_broken = self._is_broken(inputs, labels, found.changes).cpu()
            reached = found.margins.cpu().clamp(max=0).where(~is_broken, math.inf)
            self.found.improve(some, found.changes.cpu(), reached)
            self.survives[some[is_broken]] = False
            if self.on_attack is not None:
                self.on_attack(name, float(self.survives.float().mean()))
        count = before - int(self.survives.sum())
        self.broken[name] = self.broken.get(name, 0) + count
        return count

    def _is_broken(self, inputs: Tensor, labels: Tensor, changes: Tensor) -> Tensor:
        """Verify an attack's result: measure the perturbation again, and run the model itself on it."""
        attacked = self.ball.applied(inputs, changes)
        rounding = self.ball.change_between(torch.zeros_like(inputs), inputs.abs() * torch.finfo(inputs.dtype).eps)
        size = self.ball.sizes((self.ball.change_between(inputs, attacked).abs() - rounding).clamp(min=0))
        return (size <= self.epsilon * (1 + 1e-5)) & (self.target.predictions(attacked) != labels)

    def by_gradient(self, steps: int, rank: int | None = None, start: str = "clean") -> Attack:
        """The `start` is the clean input, a random change, or the best one so far."""

        def attack(inputs: Tensor, labels: Tensor, best: Tensor) -> Found:
            change = best if start == "best" else self.ball.noise(inputs, self.epsilon if start == "random" else 0.0)
            return self._search.by_gradient(inputs, labels, change, rank, steps)

        return attack

    def run(self, steps: int) -> None:
        """Every attack, and every check for gradients that mislead."""
        if not self.epsilon or not self.survives.any():
            return
        if not self.ball.unit.any():
            self.warnings.append(NOTHING_MOVES)
            return
        has_gradients = self._check_gradients()
        if self.target.is_differentiable:
            self._follow_gradients(steps)
        if not has_gradients or not self._check_by_search() or not self._check_by_huge_epsilon(steps):
            self._fall_back()

    def _follow_gradients(self, steps: int) -> None:
        self.attack("PGD", self.by_gradient(steps))
        for rank in range(min(_MOST_CLASSES, self.target.classes - 1)):
            attack = self.by_gradient(steps if rank < 2 else max(1, steps // 2), rank)
            self.attack("PGD toward each class", attack, None if rank < 4 else self._closest(0.5))
        # Restart for as long as restarts break more samples. On a rugged loss, as at a large epsilon, that takes many.
        for restart in range(12):
            attack = self.by_gradient(3 * steps, None if restart % 2 else 0, "random" if restart else "best")
            broken = self.attack("Longer PGD with restarts", attack, self._closest(0.25))
            if restart and broken <= 0.001 * len(self.inputs):
                break

    def _closest(self, share: float) -> Tensor:
        """The survivors that came nearest to being broken."""
        rows = self.survives.nonzero()[:, 0]
        return rows[self.found.margins[rows].argsort(descending=True)[: max(16, math.ceil(share * len(rows)))]]

    def _check_gradients(self) -> bool:
        if self.target.is_random:
            self.warnings.append(
                f"The model's outputs are random. The attacks followed the mean of {PASSES} passes, and one wrong "
                "answer counts as a success, so the figure is for an attacker who may try several times."
            )
        if self.target.rounds:
            self.warnings.append("The model rounds values, which hides its gradients. The attacks looked through that.")
        if not self.target.is_differentiable:
            self.warnings.append("The model gives no gradients.")
            return False

        def is_flat(inputs: Tensor, labels: Tensor) -> Tensor:
            gradient = gradient_at(lambda each: margins(self.target.logits(each), labels), inputs)
            return ~(gradient.nan_to_num() * self.ball.unit).flatten(1).any(1)

        rows = self.survives.nonzero()[:256, 0]
        share = float(self.on_device(is_flat, self.inputs[rows], self.labels[rows]).float().mean())
        if share > _TOLERATED:
            self.warnings.append(f"The model's gradient is zero on {share:.0%} of the samples.")
        return share <= _TOLERATED

    def _by_scores(self, queries: int) -> Attack:
        return functools.partial(self._search.by_scores, queries=queries)

    def _check_by_search(self) -> bool:
        """Try a gradient-free search on the closest survivors and on others, as masked gradients also misrank them."""
        rows = torch.cat([self._closest(0.05), self.survives.nonzero()[:, 0][::20]]).unique()
        broken = self.attack("Random search", self._by_scores(_CHECK_QUERIES), rows)
        if broken <= max(1, 0.05 * len(rows)):
            return True
        self.warnings.append(
            f"A search without gradients broke {broken} of {len(rows)} samples that had survived the gradient attacks, "
            "so the model's gradients mislead."
        )
        return False

    def _check_by_huge_epsilon(self, steps: int) -> bool:
        rows = self.survives.nonzero()[:32, 0]
        if not len(rows) or (self.ball.unit == 0).any():  # fixed inputs may decide the class by themselves
            return True
        span = self.ball.change_between(self.inputs.amin(0).to(self.ball.unit), self.inputs.amax(0).to(self.ball.unit))
        huge = max(self.epsilon, float(self.ball.sizes(span.view(1, -1))))
        trial = Cascade(self.target, self.ball, huge, self.inputs[rows], self.labels[rows], self.labels[rows])
        for rank in None, 0:  # from the clean inputs, as noise of that size would fool the model by itself
            trial.attack("PGD", trial.by_gradient(2 * steps, rank))
        left = int(trial.survives.sum())
        if left > 0.1 * len(rows):
            self.warnings.append(
                f"Even at an epsilon of {huge:.3g}, which spans the data, gradient attacks left {left} of {len(rows)} "
                "samples unbroken. Either the gradients mislead, or the model hardly looks at its inputs."
            )
        return left <= 0.1 * len(rows)

    def _fall_back(self) -> None:
        self._has_fallen_back = True
        self.warnings.append(
            "The audit fell back to random search, which needs no gradients. That is weaker than a gradient attack "
            "made for this model, so the true figure may be far lower. If you can, audit the network without the "
            "step that hides them."
        )
        self.attack("Random search", self._by_scores(_SHORT_QUERIES))
        left = self.found.margins[self.survives]
        if (
            len(left) and 2 * len(left.unique()) <= len(left) and len(self.predictions.unique()) > 1
        ):  # it shows no scores
            self.attack("Search by decisions", self._by_labels)
            return
        closest = self._closest(1.0)
        for rows in closest.split(max(16, len(closest) // 8)):  # for as long as it breaks more samples
            if not self.attack("Random search", self._by_scores(_LONG_QUERIES), rows):
                break

    def _by_labels(self, inputs: Tensor, labels: Tensor, _: Tensor) -> Found:
        pool, predictions = self.inputs[:1000].to(inputs), self.predictions[:1000].to(labels)
        distances = torch.cdist(inputs.flatten(1), pool.flatten(1)).masked_fill(
            predictions == labels[:, None], math.inf
        )
        return self._search.by_labels(inputs, labels, pool[distances.argmin(1)], _LONG_QUERIES)

    def at(self, epsilon: float, steps: int) -> "Cascade":
        """The same samples at another epsilon, under a lighter attack that starts from what this one has found.

        What is robust here is so at a smaller epsilon, and what is broken here is so at a larger one.
        """
        other = Cascade(self.target, self.ball, epsilon, self.inputs, self.labels, self.predictions)
        other.found.changes.copy_(self.found.changes * (epsilon / self.epsilon))
        if epsilon > self.epsilon:
            other.survives &= self.survives
        rows = (other.survives if epsilon > self.epsilon else ~self.survives).nonzero()[:, 0]
        if self.target.is_differentiable:
            other.attack("PGD", other.by_gradient(max(1, steps // 4), start="best"), rows)
        if self._has_fallen_back:
            other._has_fallen_back = True
            other.attack("Random search", other._by_scores(_CHECK_QUERIES), rows)
        return other

"""The audit's attacks on one batch. Each stops working on a sample as soon as the model gets it wrong."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...game._attacks import margins, scale_free_log_odds
from ...game._ball import Ball, lengths
from .target import Target


class Found(NamedTuple):
    """For each sample, the strongest change that was tried, and its margin: above 0 the model is wrong."""

    changes: Tensor
    margins: Tensor

    def improve(self, rows: Tensor, changes: Tensor, margins: Tensor) -> Tensor:
        """Returns which of the rows got better."""
        margins = margins.where(~margins.isnan(), math.inf)  # NaN is a wrong answer
        is_better = margins > self.margins[rows]
        self.changes[rows[is_better]] = changes[is_better].to(self.changes)
        self.margins[rows[is_better]] = margins[is_better].to(self.margins)
        return is_better

    @classmethod
    def nothing(cls, inputs: Tensor) -> "Found":
        dtype = torch.promote_types(inputs.dtype, torch.float32)
        return cls(torch.zeros_like(inputs), torch.full((len(inputs),), -math.inf, dtype=dtype, device=inputs.device))


class Search:
    def __init__(self, target: Target, ball: Ball, epsilon: float) -> None:
        self.target, self.ball, self.epsilon = target, ball, epsilon

    def by_gradient(self, inputs: Tensor, labels: Tensor, start: Tensor, rank: int | None, steps: int) -> Found:
        """PGD on a margin, with momentum and a step that falls from 2 epsilon to 0, much as in Croce and Hein's APGD.

        The margin is that of the wrong class with this `rank` at the start, as in Gao et al.'s MM attack. With None
        the first third of the steps raise the odds of any wrong class, and the rest the largest margin.
        """
        ball, epsilon, found = self.ball, self.epsilon, Found.nothing(inputs)
        rows, change = torch.arange(len(inputs), device=inputs.device), ball.projected(start, epsilon)
        before, aims = change, labels
        for step in range(steps + 1):
            attacked = ball.applied(inputs[rows], change).requires_grad_(step < steps)
            change, logits = ball.change_between(inputs[rows], attacked.detach()), self.target.logits(attacked)
            reached = margins(logits, labels[rows])
            found.improve(rows, change, reached.detach())
            is_open = reached.detach() <= 0
            if step == steps or not is_open.any():
                break
            if rank is not None:
                if step == 0:
                    aims = logits.detach().scatter(1, labels[:, None], -math.inf).topk(rank + 1).indices[:, rank]
                loss = logits.gather(1, aims[rows, None]) - logits.gather(1, labels[rows, None])
            else:
                loss = scale_free_log_odds(logits, labels[rows]) if 3 * step < steps else reached
            (gradient,) = torch.autograd.grad(loss.sum(), attacked, materialize_grads=True)
            length = epsilon * (1 + math.cos(math.pi * step / steps))
            ahead = ball.projected(change + length * self._direction(gradient, attacked.detach()), epsilon)
            if step:
                ahead = ball.projected(change + 0.75 * (ahead - change) + 0.25 * (change - before), epsilon)
            rows, before, change = rows[is_open], change[is_open], ahead[is_open]
        return found

    def _direction(self, gradient: Tensor, attacked: Tensor) -> Tensor:
        """The step's direction. In l2, an input at the end of its range gets no share of the step."""
        is_blocked = torch.where(gradient > 0, attacked >= self.ball.high, attacked <= self.ball.low)
        gradient = gradient.masked_fill(is_blocked, 0)
        largest = gradient.flatten(1).abs().amax(1).view(-1, *[1] * (gradient.dim() - 1))
        return self.ball.steepest(gradient / largest.where(largest > 0, 1.0))  # whose squares may underflow

    @torch.no_grad()
    def by_scores(self, inputs: Tensor, labels: Tensor, start: Tensor, queries: int) -> Found:
        """Random search without gradients, after Andriushchenko et al.'s Square attack: redraw one patch at a time."""
        found, rows = Found.nothing(inputs), torch.arange(len(inputs), device=inputs.device)
        for query in range(queries):
            if query < 2:
                change = self._stripes(inputs[rows]) if query else start
            else:
                change = self._redrawn(found.changes[rows], query / queries)
            attacked = self.ball.applied(inputs[rows], self.ball.projected(change, self.epsilon))
            change = self.ball.change_between(inputs[rows], attacked)
            found.improve(rows, change, margins(self.target.logits(attacked), labels[rows]))
            if not len(rows := rows[found.margins[rows] <= 0]):
                break
        return found

    @torch.no_grad()
    def by_labels(self, inputs: Tensor, labels: Tensor, others: Tensor, queries: int) -> Found:
        """For a model that shows only its decision. From `others`, which it puts in other classes, walk toward the
        inputs: redraw one patch of the change, shrink it a little, and keep it if the model is still wrong."""
        ball, rows = self.ball, torch.arange(len(inputs), device=inputs.device)
        changes = ball.change_between(inputs, others) * (ball.unit != 0)
        for query in range(queries):
            sizes = ball.sizes(changes[rows]).view(-1, *[1] * (inputs.dim() - 1))
            shrunk = (sizes * (1 - 0.1 * torch.rand_like(sizes) ** 2)).clamp(min=self.epsilon)
            change = ball.projected(self._redrawn(changes[rows], query / queries, shrunk), shrunk)
            is_wrong = self.target.predictions(ball.applied(inputs[rows], change)) != labels[rows]
            changes[rows[is_wrong]] = change[is_wrong]
            if not len(rows := rows[~is_wrong | (shrunk.flatten() > self.epsilon)]):
                break
        changes = ball.projected(changes, self.epsilon)
        return Found(changes, margins(self.target.logits(ball.applied(inputs, changes)), labels))

    def _stripes(self, inputs: Tensor) -> Tensor:
        shape = (*inputs.shape[:2], 1, inputs.shape[3]) if inputs.dim() == 4 else inputs.shape
        signs = torch.randn(shape, device=inputs.device).sign().to(inputs).expand_as(inputs)
        return self.epsilon * self.ball.steepest(signs)

    def _redrawn(self, changes: Tensor, progress: float, size: float | Tensor | None = None) -> Tensor:
        """The patch shrinks with the `progress` of the search. In l2 a step on it is added, and in linf it is set."""
        size, share = self.epsilon if size is None else size, 0.3 * 0.01**progress
        if changes.dim() == 4:
            count, channels, height, width = changes.shape
            side = max(1, round(math.sqrt(share * height * width)))
            patch = _spans(count, height, side, changes.device)[:, None, :, None]
            patch = patch & _spans(count, width, side, changes.device)[:, None, None, :]
            signs = torch.randn(count, channels, 1, 1, device=changes.device).sign()
        else:
            patch = torch.rand_like(changes) < max(share, 1.5 / changes[0].numel())
            signs = torch.randn_like(changes).sign()
        step = (patch * signs * (self.ball.unit != 0)).to(changes)
        if self.ball.norm == "linf":
            return changes.where(step == 0, size * step)
        return changes + step / lengths(step) * size * 0.5 * 0.2**progress


def _spans(count: int, length: int, side: int, device: torch.device) -> Tensor:
    starts = torch.randint(max(1, length - side + 1), (count, 1), device=device)
    places = torch.arange(length, device=device)
    return (places >= starts) & (places < starts + side)

"""Projected gradient descent (PGD), and what every attack on a classifier needs."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._ball import Ball, Size

Objective = Callable[[Tensor], Tensor]
"""From a batch of inputs to one loss for each, which the attacker raises."""


def class_numbers(labels: Tensor, count: int) -> Tensor:
    """Labels as integers of shape (N,). A binary loss's floats, also smoothed ones, go to the nearer class."""
    if labels.numel() != count:
        raise ValueError(
            f"The labels have shape {tuple(labels.shape)}. Give one class number for each of {count} samples."
        )
    return (labels.round() if labels.is_floating_point() else labels).reshape(count).long()


def margins(logits: Tensor, labels: Tensor) -> Tensor:
    """The best wrong class's logit minus the right one's. Unlike the cross-entropy, it never saturates."""
    wrong = logits.scatter(1, labels[:, None], -torch.inf)
    return wrong.amax(1) - logits.gather(1, labels[:, None])[:, 0]


def log_odds(logits: Tensor, labels: Tensor) -> Tensor:
    """The log odds of a wrong class.

    Its gradient has the cross-entropy's direction, but does not vanish for a confident model.
    """
    wrong = logits.scatter(1, labels[:, None], -torch.inf)
    return wrong.logsumexp(1) - logits.gather(1, labels[:, None])[:, 0]


def scale_free_log_odds(logits: Tensor, labels: Tensor) -> Tensor:
    """`log_odds` of logits that are rescaled to a range of 10, so that an attack does not depend on their scale."""
    spread = (logits.amax(1, keepdim=True) - logits.amin(1, keepdim=True)).detach()
    return log_odds(logits / spread.where((spread > 0) & spread.isfinite(), 1.0) * 10, labels)


@torch.enable_grad()
def gradient_at(objective: Objective, inputs: Tensor) -> Tensor:
    inputs = inputs.detach().requires_grad_()
    return torch.autograd.grad(objective(inputs).sum(), inputs)[0]


def ascend(objective: Objective, inputs: Tensor, ball: Ball, epsilon: Size, steps: int) -> Tensor:
    """PGD from a random start, in steps of 2.5 epsilon / steps. It never waits for the device."""
    attacked = ball.applied(inputs, ball.noise(inputs, epsilon))
    for _ in range(steps):
        step = ball.steepest(gradient_at(objective, attacked)) * (2.5 * epsilon / steps)
        attacked = ball.applied(inputs, ball.projected(ball.change_between(inputs, attacked) + step, epsilon))
    return attacked

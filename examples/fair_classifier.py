"""The best linear classifier whose mean score is nearly the same in two groups."""

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_vrhalpern import ConstrainedGame, solve

torch.manual_seed(0)
member = (torch.rand(2000) < 0.3).float()
inputs = torch.randn(2000, 4)
inputs[:, 0] += member  # so the best classifier would favour the members
labels = torch.bernoulli(torch.sigmoid(2 * inputs[:, 0] + inputs[:, 1]))
# The mean of sign * score is the members' mean score minus the others'.
sign = member / member.mean() - (1 - member) / (1 - member.mean())


def loss(scores, labels):
    return binary_cross_entropy_with_logits(scores[:, 0], labels, reduction="none")


def excess_gap(scores, labels, sign):  # its mean must be at most 0
    return sign * scores[:, 0] - 0.5


game = ConstrainedGame(nn.Linear(4, 1), loss, inequalities={"gap": excess_gap})
result = solve(game, (inputs, labels, sign))
print(result.message)
print(result.constraints["gap"])

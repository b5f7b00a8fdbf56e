"""Classifiers whose mean score must be nearly the same in two groups: a linear one solved, and a network trained."""

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset

from torch_vrhalpern import ConstrainedGame, VRHalpernAdam, fit, solve

torch.manual_seed(0)
member = (torch.rand(2000) < 0.3).double()
inputs = torch.randn(2000, 4, dtype=torch.float64)
inputs[:, 0] += member  # so the best classifier would favour the members
labels = torch.bernoulli(torch.sigmoid(2 * inputs[:, 0] + inputs[:, 1]))
# The mean of sign * score is the members' mean score minus the others'.
sign = member / member.mean() - (1 - member) / (1 - member.mean())
data = TensorDataset(inputs, labels, sign)


def loss(scores, labels):
    return binary_cross_entropy_with_logits(scores[:, 0], labels, reduction="none")


def excess_gap(scores, labels, sign):  # its mean must be at most 0
    return sign * scores[:, 0] - 0.5


linear = ConstrainedGame(nn.Linear(4, 1).double(), loss, inequalities={"gap": excess_gap})
print(solve(linear, data).message)
print("linear:", linear.report(data)["gap"])

model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1)).double()
network = ConstrainedGame(model, loss, inequalities={"gap": excess_gap})
optimizer = VRHalpernAdam(network.param_groups(), lr=5e-3, average=True)
fit(network, optimizer, DataLoader(data, batch_size=250, shuffle=True), epochs=80, progress=False)
print("network:", network.report(data)["gap"])

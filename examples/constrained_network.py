"""A network that may say yes to one group at most 5 points more often than to the other."""

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset

from torch_vrhalpern import ConstrainedGame, VRHalpernSOAP, fit

torch.manual_seed(0)
member = (torch.rand(4000) < 0.3).float()
inputs = torch.randn(4000, 4)
inputs[:, 0] += member  # so the best classifier would favour the members
labels = torch.bernoulli(torch.sigmoid(2 * inputs[:, 0] + 3 * inputs[:, 1] * inputs[:, 2]))
# The mean of sign * value is the members' mean value minus the others'.
sign = member / member.mean() - (1 - member) / (1 - member.mean())
loader = DataLoader(TensorDataset(inputs, labels, sign), batch_size=250, shuffle=True)


def loss(scores, labels):
    return binary_cross_entropy_with_logits(scores[:, 0], labels, reduction="none")


def excess_gap(scores, labels, sign):  # its mean must be at most 0
    return sign * scores[:, 0].sigmoid() - 0.05


model = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1))
game = ConstrainedGame(model, loss, inequalities={"gap": excess_gap})
groups = game.param_groups(multipliers={"lr": 0.03})
result = fit(game, VRHalpernSOAP(groups, role="model", total_steps=640), loader, epochs=40, progress=False)

print("The constraints hold:", result.constraints_hold)
print(result.constraints["gap"])
with torch.no_grad():
    chances = model(inputs)[:, 0].sigmoid()
print(f"accuracy {(chances.round() == labels).float().mean():.3f}, gap {(sign * chances).mean():.3f} of at most 0.05")

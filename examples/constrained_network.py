"""Fair networks, under demographic parity and under equalised odds, beside a plain one."""

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset

from torch_vrhalpern import ConstrainedGame, VRHalpernSOAP, fit

BOUND, EPOCHS = 0.05, 30

torch.manual_seed(0)
member = torch.rand(4000) < 0.3
inputs = torch.randn(4000, 4)
inputs[:, 0] += member  # so the best classifier would favour the members
labels = torch.bernoulli(torch.sigmoid(2 * inputs[:, 0] + 3 * inputs[:, 1] * inputs[:, 2]))


def contrast(rows):
    """The mean of contrast * value is the members' mean value minus the others', within these rows."""
    members, others = (rows & member).float(), (rows & ~member).float()
    return members / members.mean() - others / others.mean()


# The gaps in the rate of yes: among all, among the positives (true positive rate), and among the negatives.
contrasts = torch.stack([contrast(labels >= 0), contrast(labels == 1), contrast(labels == 0)], 1)
loader = DataLoader(TensorDataset(inputs, labels, contrasts), batch_size=250, shuffle=True)


def loss(scores, labels):
    return binary_cross_entropy_with_logits(scores[:, 0], labels, reduction="none")


def excess(gap):
    """Its mean must be at most 0. A count has no gradient, so the rates are mean probabilities."""
    return lambda scores, labels, contrasts: contrasts[:, gap] * scores[:, 0].sigmoid() - BOUND


def trained(inequalities):
    model = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1))
    game = ConstrainedGame(model, loss, inequalities=inequalities)
    groups = game.param_groups(multipliers={"lr": 0.03})
    fit(game, VRHalpernSOAP(groups, role="model", total_steps=EPOCHS * len(loader)), loader, EPOCHS, progress=False)
    return model


kinds = {
    "plain": {"never binding": lambda scores, *_: -torch.ones(len(scores))},
    "demographic parity": {"positive rate": excess(0)},
    "equalised odds": {"true positive rate": excess(1), "false positive rate": excess(2)},
}
print(f"{'':20}accuracy  gaps in the positive, true positive and false positive rates (bound {BOUND})")
for name, inequalities in kinds.items():
    chances = trained(inequalities)(inputs)[:, 0].sigmoid().detach()
    gaps = " ".join(f"{gap:.3f}" for gap in (contrasts * chances[:, None]).mean(0))
    print(f"{name:20}{(chances.round() == labels).float().mean():.3f}     {gaps}")

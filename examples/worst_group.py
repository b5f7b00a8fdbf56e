"""A linear classifier of tumours that does as well as it can in the worst of four groups of patients."""

import torch
from sklearn.datasets import load_breast_cancer
from torch import nn
from torch.nn.functional import cross_entropy

from torch_vrhalpern import WorstGroupGame, solve

inputs, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))  # raw units are fine
groups = 2 * labels + (inputs[:, 1] > inputs[:, 1].median())  # the diagnosis, and a coarse or fine texture
data = inputs, labels, groups

torch.manual_seed(0)
model = nn.Linear(30, 2, dtype=torch.float64)
game = WorstGroupGame(model, lambda scores, y: cross_entropy(scores, y, reduction="none"), groups, ridge=1e-3)
result = solve(game, data)  # which leaves the model at the solution

print(result.message)
for group, (loss, weight) in enumerate(zip(game.group_losses(data), game.mixture.tolist())):
    print(f"group {group}: loss {loss:.4f}, weight {weight:.2f}")

"""AUC maximisation as a min-max game (Ying, Wen and Lyu, 2016), solved with no settings and compared with Adam.

The square loss over all pairs of a positive and a negative sample is the value of a game over single samples, with
three more numbers: each class's mean score, and a dual variable.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_vrhalpern import GameModule, VRHalpern, compare, fit

pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
inputs, is_eight = pixels / 16, (digits == 8).double()
loader = DataLoader(TensorDataset(inputs, is_eight), batch_size=64, shuffle=True)
share = float(is_eight.mean())


class Auc(GameModule):
    def __init__(self):
        super().__init__()
        self.weights, self.means, self.dual = (nn.Parameter(torch.zeros(size).double()) for size in (64, 2, 1))

    def players(self):
        return {"scorer": [self.weights, self.means], "dual": self.dual}

    def payoff(self, batch):  # the scorer minimises it, and the dual variable maximises it
        x, positive = batch
        scores, for_positive, for_negative = x @ self.weights, (1 - share) * positive, share * (1 - positive)
        spread = for_positive * (scores - self.means[0]) ** 2 + for_negative * (scores - self.means[1]) ** 2
        margin = 2 * (1 + self.dual) * scores * (for_negative - for_positive)
        return spread + margin - share * (1 - share) * self.dual**2 + 0.005 * self.weights.square().sum()


if __name__ == "__main__":
    torch.manual_seed(0)
    game = Auc()
    result = fit(game, VRHalpern(game.param_groups()), loader, tol=1e-8, passes=500)
    print(f"residual {result.residual:.1e} after {result.passes:.0f} passes")
    print(f"AUC {roc_auc_score(is_eight, inputs @ game.weights.detach()):.3f}")

    methods = {"VRHalpern": VRHalpern, "Adam": lambda groups: torch.optim.Adam(groups, lr=1e-3)}
    print(compare(Auc, loader, methods, passes=100, seeds=1, out="runs/auc", overwrite=True))

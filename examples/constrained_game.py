"""A constrained game solved to a tolerance: rock, paper, scissors, with payoffs known only through noisy samples."""

import torch
from torch import nn
from torch.utils.data import DataLoader

from torch_vrhalpern import GameModule, VRHalpern, fit
from torch_vrhalpern.prox import Simplex


class SampledGame(GameModule):
    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.tensor([1.0, 0.0, 0.0]))
        self.y = nn.Parameter(torch.tensor([0.0, 1.0, 0.0]))

    def players(self):
        return {"x": self.x, "y": self.y}

    def resolvents(self):
        return {"x": Simplex(), "y": Simplex()}

    def payoff(self, matrices):  # x minimises it, and y maximises it
        return matrices @ self.x @ self.y


torch.manual_seed(0)
matrices = torch.tensor([[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]]) + 0.3 * torch.randn(256, 3, 3)
loader = DataLoader(matrices, batch_size=32, shuffle=True)

game = SampledGame()
result = fit(game, VRHalpern(game.param_groups()), loader, tol=1e-4, passes=500)

mean = matrices.mean(0)
print(f"converged {result.converged}, residual {result.residual:.1e}")
print(f"duality gap {(mean @ game.x).max() - (game.y @ mean).min():.1e}, x {game.x.detach()}, y {game.y.detach()}")

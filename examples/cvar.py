"""A network that minimises CVaR, the mean loss of the worst tenth of its samples, beside a plain one."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_vrhalpern import GameModule, VRHalpernSOAP, fit

TAIL, EPOCHS = 0.1, 30


def draw(count):
    """One target in twenty is far above the curve, and nothing in the inputs tells which."""
    inputs = 2 * torch.rand(count, 2) - 1
    curve = torch.sin(3 * inputs[:, 0]) * inputs[:, 1]
    return inputs, curve + 0.1 * torch.randn(count) + 2 * (torch.rand(count) < 0.05)


class TailRisk(GameModule):
    """The adversary picks each batch's worst samples. That is its best reply, so it needs no parameters."""

    def __init__(self, tail):
        super().__init__()
        self.tail, self.model = tail, nn.Sequential(nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, 1))

    def players(self):
        return {"model": self.model}

    def losses(self, batch):
        inputs, targets = batch
        losses = (self.model(inputs)[:, 0] - targets) ** 2
        is_worst = losses >= losses.detach().quantile(1 - self.tail)
        return {"model": losses * is_worst / self.tail}


torch.manual_seed(0)
loader, (test_inputs, test_targets) = DataLoader(TensorDataset(*draw(4000)), 250, shuffle=True), draw(20_000)
for name, tail in ("plain", 1.0), ("CVaR", TAIL):
    game = TailRisk(tail)
    optimizer = VRHalpernSOAP(game.param_groups())
    fit(game, optimizer, loader, EPOCHS, progress=False)
    optimizer.eval()  # which puts the averaged weights into the model
    losses = (game.model(test_inputs)[:, 0].detach() - test_targets) ** 2
    print(f"{name}: mean loss {losses.mean():.3f}, CVaR {losses.topk(int(TAIL * len(losses))).values.mean():.3f}")

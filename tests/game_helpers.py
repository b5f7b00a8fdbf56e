"""Small convex losses and monotone games whose solutions other libraries can find."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vrhalpern as vh


def rows(n=512, size=6, dtype=torch.float64):
    """Correlated features, and a noisy linear target."""
    generator = torch.Generator().manual_seed(0)
    x, mixing, noise = (torch.randn(*shape, generator=generator).double() for shape in [(n, size), (size, size), (n,)])
    x = x + 0.4 * x @ mixing
    return x.to(dtype), (x @ torch.linspace(-1, 2, size).double() + noise).to(dtype)


def batches(*columns, batch_size=32, shuffle=True):
    return DataLoader(TensorDataset(*(columns or rows())), batch_size, shuffle)


class Regression(vh.GameModule):
    def __init__(self, loss=lambda scores, y: (scores - y) ** 2 / 2, resolvent=None, size=6, dtype=torch.float64):
        super().__init__()
        self.w, self.loss, self.resolvent = nn.Parameter(torch.zeros(size, dtype=dtype)), loss, resolvent

    def players(self):
        return {"w": self.w}

    def losses(self, batch):
        return {"w": self.loss(batch[0] @ self.w, batch[1])}

    def resolvents(self):
        return {"w": self.resolvent} if self.resolvent else {}


class Saddle(vh.GameModule):
    """Least squares in its primal-dual form. With curvature 0 it is bilinear, and below 0 not monotone."""

    def __init__(self, curvature=1.0, second="v", dtype=torch.float64):
        super().__init__()
        self.w, self.v = (nn.Parameter(torch.zeros(6, dtype=dtype)) for _ in range(2))
        self.curvature, self.second = curvature, second

    def players(self):
        return {"w": self.w, self.second: self.v}

    def payoff(self, batch):
        x, y = batch
        return (x @ self.w - y) * (x @ self.v) - self.curvature * (x @ self.v) ** 2 / 2


def least_squares(x, y):
    return torch.linalg.lstsq(x.double(), y.double()[:, None]).solution[:, 0]


def solved(game, loader, tol=1e-9, passes=1000, **options):
    optimizer = vh.VRHalpern(game.param_groups())
    return vh.fit(game, optimizer, loader, tol=tol, passes=passes, progress=False, **options), optimizer

"""Each picture's code, which the generator draws from in training, and the distribution of new codes."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d

from ....optim import VRHalpernSOAP

NOISE = 0.2  # on a code, so that the generator learns its surroundings too
_CELLS, _PIXELS = 4, 16  # along each side of the pooled features, and of the coarse picture
_WIDTH, _BATCH_SIZE, _MOST_STEPS = 192, 256, 800  # of the flow
_CHECK_EVERY, _PATIENCE, _FEWEST_CODES = 50, 3, 100
_INTERVALS = 8  # of the flow's integration


def summary_of(maps: Sequence[Tensor]) -> Tensor:
    """The later feature maps and the pixels, which come last, pooled into one row for each picture."""
    pooled = [adaptive_avg_pool2d(each, _CELLS) for each in maps[1:-1]] + [adaptive_avg_pool2d(maps[-1], _PIXELS)]
    return torch.cat([each.flatten(1).float() for each in pooled], 1)


class Encoder(nn.Module):
    """From a summary to its whitened principal components."""

    centre: Tensor
    axes: Tensor

    def __init__(self, shapes: Sequence[Sequence[int]], size: int) -> None:
        super().__init__()
        self._parts = [shape[0] * _CELLS**2 for shape in shapes[1:-1]] + [shapes[-1][0] * _PIXELS**2]
        self.register_buffer("centre", torch.zeros(sum(self._parts)))
        self.register_buffer("axes", torch.zeros(sum(self._parts), size))

    def fit(self, summaries: Tensor) -> None:
        """Each map gets an equal share of the variance."""
        self.centre.copy_(summaries.mean(0))
        variances = summaries.var(0).split(self._parts)
        scale = torch.cat([(each.sum() + 1e-12).rsqrt().expand(len(each)) for each in variances])
        size = self.axes.shape[1]
        _, lengths, axes = torch.svd_lowrank((summaries - self.centre.cpu()).mul_(scale), size + 10, niter=4)
        spreads = (lengths[:size] / math.sqrt(len(summaries))).clamp(min=1e-3)
        self.axes[:, : len(spreads)] = (scale[:, None] * axes[:, :size] / spreads).to(self.axes)

    def forward(self, summaries: Tensor) -> Tensor:
        return (summaries - self.centre) @ self.axes


def with_noise(codes: Tensor) -> Tensor:
    return math.sqrt(1 - NOISE**2) * codes + NOISE * torch.randn_like(codes)


class Prior(nn.Module):
    """Turns the first `size` numbers of standard normal noise into a new code, and passes on the rest.

    It is a Gaussian, bent by flow matching (Lipman et al.) for only as long as that improves on held-out codes. So it
    is smooth, and holds no picture's code. The last `classes` inputs are a one-hot class.
    """

    centre: Tensor
    root: Tensor

    def __init__(self, size: int, classes: int) -> None:
        super().__init__()
        self._size, self._classes = size, classes
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("root", torch.eye(size))
        last = nn.Linear(_WIDTH, size)
        nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)
        self.velocity = nn.Sequential(
            *(nn.Linear(size + 2 + classes, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()),
            *(nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), last),
        ).requires_grad_(False)

    def _velocity(self, points: Tensor, angles: Tensor, classes: Tensor) -> Tensor:
        """Along cos(angle) noise + sin(angle) code. For Gaussian codes it is zero."""
        return self.velocity(torch.cat([points, 3 * angles.cos(), 3 * angles.sin(), classes], 1))

    def forward(self, inputs: Tensor) -> Tensor:
        points, classes = inputs[:, : self._size], inputs[:, inputs.shape[1] - self._classes :]
        step, zero = math.pi / 2 / _INTERVALS, torch.zeros_like(inputs[:, :1])
        for number in range(_INTERVALS):  # the midpoint rule
            middle = points + step / 2 * self._velocity(points, zero + number * step, classes)
            points = points + step * self._velocity(middle, zero + (number + 0.5) * step, classes)
        return torch.cat([points @ self.root.T + self.centre, inputs[:, self._size :]], 1)

    @torch.enable_grad()
    def fit(self, codes: Tensor, classes: Tensor) -> None:
        """The codes come in random order."""
        covariance = (1 - NOISE**2) * codes.T.cov().cpu() + NOISE**2 * torch.eye(self._size)
        self.centre.copy_(math.sqrt(1 - NOISE**2) * codes.mean(0))
        self.root.copy_(root := torch.linalg.cholesky(covariance))
        whitening, held_out = root.inverse().T.to(codes), len(codes) // 10
        nn.init.zeros_(self.velocity[-1].weight), nn.init.zeros_(self.velocity[-1].bias)  # type: ignore[arg-type]
        if len(codes) < _FEWEST_CODES:
            return

        def batch(rows: Tensor) -> tuple[Tensor, ...]:
            ends = (with_noise(codes[rows]) - self.centre) @ whitening
            noise, angles = torch.randn_like(ends), torch.rand_like(ends[:, :1]) * math.pi / 2
            points, slopes = angles.cos() * noise + angles.sin() * ends, angles.cos() * ends - angles.sin() * noise
            return slopes, points, angles, classes[rows]

        def loss(slopes: Tensor, *inputs: Tensor) -> Tensor:
            return (self._velocity(*inputs) - slopes).square().mean()

        unseen = batch(torch.arange(2048) % held_out)
        best, best_step, weights = float(loss(*unseen)), 0, copy.deepcopy(self.velocity.state_dict())
        optimizer = VRHalpernSOAP(self.velocity.requires_grad_().parameters(), role="model", pretrained=False)
        for step in range(1, _MOST_STEPS + 1):
            optimizer.zero_grad()
            loss(*batch(torch.randint(held_out, len(codes), (_BATCH_SIZE,)))).backward()
            optimizer.step()
            if step % _CHECK_EVERY == 0:
                with optimizer.averaged(), torch.no_grad():
                    if (found := float(loss(*unseen))) < best:
                        best, best_step, weights = found, step, copy.deepcopy(self.velocity.state_dict())
                if step - best_step >= _PATIENCE * _CHECK_EVERY:
                    break
        optimizer.zero_grad()
        self.velocity.requires_grad_(False).load_state_dict(weights)

"""The generator of coded rows, and the view of them that the critic gets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...._runtime.vectors import decomposed
from .._coding.variables import RANKS, Variable

_RIDGE = 0.02  # the variance below which whitening stops stretching a direction


class Coded(NamedTuple):
    """A batch of coded rows.

    Attributes:
        classes: each variable's, counted from 0.
        one_hot, probabilities: for all variables' classes side by side: which were drawn, and how likely each was.
    """

    classes: Tensor
    one_hot: Tensor
    probabilities: Tensor
    numbers: Tensor


class _Layout(nn.Module):
    """Where each variable's classes lie among all."""

    first: Tensor
    last: Tensor
    owner: Tensor
    membership: Tensor
    shares: Tensor

    def __init__(self, variables: Sequence[Variable]) -> None:
        super().__init__()
        sizes = torch.tensor([len(variable.shares) for variable in variables], device="cpu")
        owner = torch.repeat_interleave(sizes)
        self._keep(
            first=sizes.cumsum(0) - sizes,
            last=sizes.cumsum(0) - 1,
            owner=owner,
            membership=nn.functional.one_hot(owner).float(),
            shares=torch.cat([variable.shares for variable in variables]).float(),
        )

    def _keep(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor, persistent=False)

    def one_hot(self, classes: Tensor) -> Tensor:
        return self.shares.new_zeros(classes.shape[0], len(self.owner)).scatter(1, classes + self.first, 1.0)

    def totals(self, values: Tensor) -> Tensor:
        """In the place of each class, the sum over its variable's classes."""
        return values @ self.membership @ self.membership.T


class RowGenerator(_Layout):
    """It draws every class first, and then the numbers, knowing the classes.

    Args:
        given: the variable whose class a conditional generator takes as an input.
    """

    shift: Tensor

    def __init__(self, variables: Sequence[Variable], latent: int, hidden: int, given: int | None) -> None:
        super().__init__(variables)
        self.latent, self.given = latent, given
        self._given = slice(0) if given is None else slice(int(self.first[given]), int(self.last[given]) + 1)
        inputs = latent + len(self.owner[self._given])
        self.trunk = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU())
        self.to_classes = nn.Linear(hidden, len(self.owner))
        nn.init.zeros_(self.to_classes.bias)
        self.from_classes = nn.Sequential(nn.Linear(hidden + len(self.owner), hidden), nn.SiLU())
        self.to_numbers = nn.Linear(hidden, len(variables))
        self._keep(shift=self.shares.log())  # of the logits, so that the classes start with their shares

    def forward(self, noise: Tensor, uniform: Tensor, forced: Tensor | None = None) -> Coded:
        """`uniform` has noise for each variable. Where `forced` is not negative, it is the class."""
        if self.given is not None:
            one_hot = self.one_hot(self._drawn(self.shares.expand(noise.shape[0], -1), uniform, forced))
            noise = torch.cat([noise, one_hot[:, self._given] * math.sqrt(self.latent) / 2], 1)
        hidden = self.trunk(noise)
        logits = self.to_classes(hidden)
        if self.given is not None:
            logits = logits * (self.owner != self.given)
        probabilities = self._softmax(logits.detach() + self.shift)
        classes = self._drawn(probabilities, uniform, forced)
        if self.given is not None:  # exactly the class that the trunk was given, whatever the rounding
            classes = torch.where(self.first == self._given.start, one_hot[:, self._given].argmax(1, True), classes)
        one_hot = self.one_hot(classes)
        if self.training and logits.requires_grad:
            one_hot = one_hot + self._gradient_path(logits, probabilities, one_hot)
        hidden = hidden + self.from_classes(torch.cat([hidden, 2 * one_hot], 1))
        return Coded(classes, one_hot, probabilities, self.to_numbers(hidden))

    def _softmax(self, logits: Tensor) -> Tensor:
        """Over each variable's classes. No class becomes impossible, so each can still be asked for."""
        lowest = logits.new_full((logits.shape[0], len(self.first)), -1e30)
        highest = lowest.scatter_reduce(1, self.owner.expand(logits.shape[0], -1), logits, "amax")
        weights = (logits - highest @ self.membership.T).clamp(min=-50).exp()
        return weights / self.totals(weights)

    def _drawn(self, probabilities: Tensor, uniform: Tensor, forced: Tensor | None) -> Tensor:
        """Sample all classes at once. In the cumulative sum of probabilities, variable v's lie between v and v + 1."""
        is_passed = probabilities.cumsum(1) - self.owner < uniform @ self.membership.T
        classes = (is_passed.to(probabilities.dtype) @ self.membership).long().minimum(self.last - self.first)
        return classes if forced is None else torch.where(forced < 0, classes, forced)

    def _gradient_path(self, logits: Tensor, probabilities: Tensor, one_hot: Tensor) -> Tensor:
        """Zero, with the gradient of ReinMax (Liu et al., 2023): straight-through, corrected to second order."""
        change, halfway = logits - logits.detach(), (probabilities + one_hot) / 2

        def softmax_slope(at: Tensor) -> Tensor:
            weighted = at * change
            return weighted - at * self.totals(weighted)

        return 2 * softmax_slope(halfway) - softmax_slope(probabilities) / 2


class CriticsView(_Layout):
    """The classes, the numbers, and the numbers whitened, in which the critic sees how closely they follow each other.

    Where a class stands for a value, the critic sees that value's score in the number's place.
    """

    is_own: Tensor
    scores: Tensor
    link_classes: Tensor
    link_sources: Tensor
    link_slopes: Tensor
    whitening: Tensor

    def __init__(self, variables: Sequence[Variable]) -> None:
        super().__init__(variables)
        classes, sources, slopes = [], [], []
        for number, variable in enumerate(variables):
            for place, (link, slope) in enumerate(zip(variable.links, variable.slopes)):
                classes.append(int(self.first[number]) + variable.first_link + place)
                sources.append(link)
                slopes.append(slope)
        link_classes = torch.tensor(classes, dtype=torch.long, device="cpu")
        self._keep(
            is_own=self.shares.new_tensor([variable.own is not None for variable in variables]),
            scores=torch.cat([variable.scores for variable in variables]).float()[:, None] * self.membership,
            link_classes=link_classes,
            link_sources=link_classes.new_tensor(sources),
            link_slopes=self.shares.new_tensor(slopes)[:, None] * self.membership[link_classes],
        )
        self.register_buffer("whitening", torch.eye(len(variables)))
        self.size = len(self.owner) + 2 * len(variables)

    def forward(self, one_hot: Tensor, numbers: Tensor) -> Tensor:
        shown = self._shown(one_hot, numbers)
        return torch.cat([one_hot, shown, shown @ self.whitening], 1)

    def _shown(self, one_hot: Tensor, numbers: Tensor) -> Tensor:
        shown = unlinked = numbers * (one_hot[:, self.last] * self.is_own) + one_hot @ self.scores
        if len(self.link_classes):
            is_linked = one_hot[:, self.link_classes]
            for _ in range(3):  # a number may repeat one that repeats another
                shown = unlinked + (is_linked * shown[:, self.link_sources]) @ self.link_slopes
        return shown

    def real(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        """The classes and numbers of rows that `Schema.encode` made. Ties are spread at random, afresh each time."""
        classes, low, high = codes.unbind(1)
        ranks = low.lerp(high, torch.rand_like(low)) / RANKS
        scores = math.sqrt(2) * torch.erfinv(2 * ranks.clamp(2e-5, 1 - 2e-5) - 1)  # ndtri has no kernel on MPS
        return self.one_hot(classes.long()), scores

    def whiten(self, codes: Tensor) -> None:
        shown = self._shown(*self.real(codes)).double()
        variances, directions = decomposed(torch.linalg.eigh, torch.atleast_2d(shown.T.cov()))
        self.whitening.copy_(directions * (variances + _RIDGE).rsqrt() @ directions.T)

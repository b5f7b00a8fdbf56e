"""A trained generator of rows that stands alone."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..._data.reading import Column
from ...gan._game import check_labels
from .._arithmetic import are_equal, count_below
from .._coding.schema import Schema
from .._coding.variables import Variable
from .._reading.fields import TextForm
from .networks import Coded, RowGenerator

PIECE = 4096  # rows at a time
_SCORES = torch.linspace(-3.8, 3.8, 512, device="cpu")  # the normal scores at which the numbers are calibrated


def _normal_cdf(values: Tensor) -> Tensor:
    return (1 + torch.erf(values / math.sqrt(2))) / 2


_LEVELS = _normal_cdf(_SCORES)


def _quantiles(numbers: Tensor, levels: Tensor) -> Tensor:
    return numbers.quantile(levels.float().clamp(0, 1)).cummax(0).values


def _levels_beside_repeats(variable: Variable, classes: Tensor, values: Tensor) -> Tensor:
    """Where the rows that repeat another column have too many small values, the others get fewer."""
    is_repeat = (classes >= variable.first_link) & (classes < len(variable.shares) - 1)
    drawn = values[is_repeat].sort().values
    if len(drawn) < 100:
        return _LEVELS
    at = variable.knots[(_LEVELS * len(variable.knots)).long().clamp(max=len(variable.knots) - 1)]
    found, wanted = (torch.searchsorted(each, at) / len(each) for each in (drawn, variable.repeated))
    return _LEVELS - (found - wanted) * variable.shares[variable.first_link : -1].sum() / variable.shares[-1]


class Drawn(NamedTuple):
    """Rows, with their classes' probabilities and their numbers' ranks from 0 to 1."""

    values: list[Tensor]
    probabilities: Tensor
    ranks: Tensor


class RowModel(nn.Module):
    """From standard normal noise of shape (N, latent_size), and if it is conditional N class numbers, to rows.

    The network's classes and numbers are first bent to the data's shares and quantiles, by maps that are measured once
    on `count` rows of fixed noise. So a row does not depend on which others are drawn.

    Attributes:
        columns: those of the output. Text is one-hot, and ids, free text and the label are left out.
    """

    quantiles: Tensor
    scores: Tensor

    def __init__(self, network: RowGenerator, schema: Schema, count: int) -> None:
        super().__init__()
        self.network, self.schema, self.conditional = network.eval(), schema, network.given is not None
        self.latent_size = network.latent + 2 * len(schema.variables)
        self.register_buffer("scores", _SCORES.clone())
        with torch.no_grad():
            self._match_shares(count // 3)
            self._match_quantiles(count)
        shown = [n for n, column in enumerate(schema.columns) if not column.is_made_anew]
        self._shown = [number for number in shown if number not in (schema.label, schema.group)] or shown
        self._levels = {n: levels for n in self._shown if (levels := self._levels_of(n)) is not None}
        self.columns = [Column(schema.names[n], self._categories(n)) for n in self._shown]
        self.sample_shape = (sum(len(column.categories or [0]) for column in self.columns),)
        numbers = [schema.columns[number] for number in self._shown if number not in self._levels]
        sizes = [max(-each.low, each.high) for each in numbers if each.digits == 0 or each.word == "time"]
        self.dtype = torch.float64 if max(sizes, default=0) > 2**24 else torch.float32
        ends = [end for each in numbers for end in (each.low, each.high)] + ([0.0, 1.0] if self._levels else [])
        self.range = [min(ends), max(ends)]
        self.eval()

    def noise(self, seed: int) -> Iterator[Tensor]:
        """Pieces without end."""
        generator = torch.Generator().manual_seed(seed)
        while True:
            yield torch.randn(PIECE, self.latent_size, generator=generator)

    def _coded(self, noise: Tensor, forced: Tensor | None = None) -> Coded:
        latent, count = self.network.latent, len(self.schema.variables)
        return self.network(noise[:, :latent], _normal_cdf(noise[:, latent : latent + count]), forced)

    def _fixed_pieces(self, count: int) -> Iterator[Coded]:
        return (self._coded(noise) for _, noise in zip(range(0, count, PIECE), self.noise(seed=2**32 - 1)))

    def _match_shares(self, count: int) -> None:
        """Calibrate the classes' frequencies, by damped Newton steps on a shift of each class's logit."""
        network, probabilities = self.network, torch.cat([coded.probabilities for coded in self._fixed_pieces(count)])
        for _ in range(12):
            found = probabilities.mean(0).clamp(min=1e-30)
            slope = (found - probabilities.square().mean(0)).clamp(min=1e-30)
            step = ((network.shares / found).log() * (found / slope / 2).clamp(1, 20)).clamp(-2, 2)
            network.shift += step
            probabilities *= step.exp()
            probabilities /= network.totals(probabilities)

    def _match_quantiles(self, count: int) -> None:
        """Calibrate the quantiles of each variable's number, among the rows in which it is used."""
        pieces = [(coded.classes.short(), coded.numbers) for coded in self._fixed_pieces(count)]
        classes, numbers = map(torch.cat, zip(*pieces))
        variables, own = self.schema.variables, []
        for number, variable in enumerate(variables):
            counted = numbers[classes[:, number] == (-1 if variable.own is None else variable.own), number]
            own.append(counted if len(counted) >= 20 else numbers[:PIECE, number])
        self.register_buffer("quantiles", torch.stack([_quantiles(each, _LEVELS) for each in own]))
        linked = [number for number, variable in enumerate(variables) if variable.links]
        classes, numbers = classes[: count // 2].long(), numbers[: count // 2]
        for _ in range(2 if linked else 0):  # as a number may repeat one that repeats another
            ranks = self._ranks(numbers).double()
            values = self.schema.decode(classes, ranks, ranks, {})
            for number in linked:
                levels = _levels_beside_repeats(
                    variables[number], classes[:, number], values[self.schema.owners[number]]
                )
                self.quantiles[number] = _quantiles(own[number], levels)

    def _ranks(self, numbers: Tensor) -> Tensor:
        above = count_below(self.quantiles, numbers).clamp(min=1)
        starts = torch.arange(len(self.quantiles), device=numbers.device) * len(self.scores)
        low, high = self.quantiles.flatten()[starts + above - 1], self.quantiles.flatten()[starts + above]
        way = ((numbers - low) / (high - low).clamp(min=1e-12)).clamp(0, 1)
        return _normal_cdf(self.scores[above - 1] + way * (self.scores[1] - self.scores[0]))

    def draw(self, noise: Tensor, forced: Tensor | None = None, fixed: Mapping[int, float] | None = None) -> Drawn:
        """Variables may have `forced` classes and `fixed` values."""
        coded = self._coded(noise, forced)
        ranks, chance = self._ranks(coded.numbers), _normal_cdf(noise[:, -len(self.schema.variables) :])
        values = self.schema.decode(coded.classes, ranks.double(), chance.double(), fixed or {})
        return Drawn(values, coded.probabilities, ranks)

    def forward(self, noise: Tensor, labels: Tensor | None = None) -> Tensor:
        check_labels(self.conditional, labels)
        forced = None
        if labels is not None and self.network.given is not None:
            is_given = torch.arange(len(self.schema.variables), device=noise.device) == self.network.given
            forced = torch.where(is_given, labels[:, None], -1)
        return self.vectors(self.draw(noise, forced).values)

    def vectors(self, values: Sequence[Tensor]) -> Tensor:
        blocks = []
        for number in self._shown:
            block = values[number][:, None]
            if number in self._levels:
                block = are_equal(block, self._levels[number].to(block.device))
            blocks.append(block.to(self.dtype))
        return torch.cat(blocks, 1)

    def _levels_of(self, number: int) -> Tensor | None:
        """The values of a column that is one-hot in the output, with any missing value first."""
        column, schema = self.schema.columns[number], self.schema
        if isinstance(column.form, TextForm):
            levels = torch.arange(len(column.form.names), dtype=torch.float64)
        elif getattr(column.form, "width", 0) and not column.is_ordered:
            levels = schema.levels(number)
        else:
            return None
        return torch.cat([levels.new_full([int(column.has_gaps)], math.nan), levels[~levels.isnan()]])

    def _categories(self, number: int) -> list[str] | None:
        if number not in self._levels:
            return None
        return [cell.strip() for cell in self.schema.columns[number].form.spell(self._levels[number].numpy())]

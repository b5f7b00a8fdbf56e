"""A GameModule on data in memory, as Newton's method needs it: its operator and whole Jacobian at any point."""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._runtime.graphs import has_custom_function
from ..._runtime.replay import RandomState
from ...game import GameModule, _batches
from ...game._evaluation import checked
from ...game._jacobian import tracked
from ...prox import Box
from .._kinks.restating import Restating
from .._newton.jacobian import Array, Jacobian
from .._newton.operator import Evaluation, NotConvex, Piece, Unsuitable
from .._newton.units import player_weights

_AT_ONCE = 2**19  # outputs of the model, times the columns of the Jacobian that are computed together: a cache's worth


class _Part(NamedTuple):
    """One batch's share of the operator, with its graph. The gradient in a probe shows how its margins move."""

    gradient: Tensor
    losses: list[float]
    switches: Restating
    probes: list[Tensor]
    samples: int


class GameOperator:
    """The entries are the game's parameters, and then the switches of its kinks if it is told to look for those.

    Attributes:
        switches: their number.
        is_noisy: whether the losses drew random numbers while it looked.
    """

    epochs_in_a_step = 0.0

    def __init__(self, game: GameModule, batches: list[Any], num_samples: int, with_kinks: bool) -> None:
        self._game, self._batches, self._num_samples = game, batches, num_samples
        self._players = {name: [p for p in own if p.requires_grad] for name, own in game._players().items()}
        self._params = [param for own in self._players.values() for param in own]
        self._is_zero_sum = not game._defines("losses")
        self.pieces, self.dense_size, self.epochs = [], 0, 0.0
        resolvents = game._resolvents()
        for player, own in enumerate(self._players.values()):
            for param in own:
                entries = np.arange(self.dense_size, self.dense_size + param.numel())
                self.pieces.append(Piece(entries, tuple(param.shape), resolvents.get(param), player))
                self.dense_size += param.numel()
        self._owners = np.concatenate([np.full(len(piece.entries), piece.player) for piece in self.pieces])
        self._signs = np.where(self._is_zero_sum & (self._owners == 1), -1.0, 1.0)
        self._most_curvature = np.zeros(self.dense_size)

        devices = {param.device for param in self._params}
        before = RandomState(devices)
        self._counts = [0] * len(batches)  # of switches
        starts, teams = [np.zeros(0)], []
        for number, batch in enumerate(batches if with_kinks else []):
            with Restating(None) as switches, torch.enable_grad():
                game.losses(_batches.copied(batch))
            self._counts[number] = switches.count
            starts += [_array(leaf).ravel() for leaf in switches.leaves]
            teams += [np.full(leaf.numel() // team, team) for leaf, team in zip(switches.leaves, switches.teams)]
        self._switches_start = np.concatenate(starts)
        self._teams = np.concatenate(teams) if any(each.max(initial=0) > 1 for each in teams) else None
        self.switches = sum(self._counts)
        self.is_noisy = RandomState(devices).differs_from(before)
        self._tracks_data = not self.switches  # which makes the Jacobian faster, and would make kinks of the data's
        if self.switches:
            entries = self.dense_size + np.arange(self.switches)
            self.pieces.append(Piece(entries, entries.shape, Box(0.0, 1.0), 0))

    def point(self, at_origin: bool = False) -> Array:
        """The parameters as they are, or zero, and the switches at their start."""
        own = torch.cat([param.detach().flatten() for param in self._params]).cpu().numpy()
        return np.concatenate([np.zeros_like(own) if at_origin else own, self._switches_start])

    def place(self, point: Array) -> None:
        """The parameters get new memory, so that graphs of other points stay as they are."""
        flat = torch.tensor(point[: self.dense_size], device=self._params[0].device)
        for param, part in zip(self._params, flat.split([param.numel() for param in self._params])):
            param.data = part.view(param.shape)

    def rounded(self, point: Array, dtypes: dict[Tensor, torch.dtype]) -> Array:
        rounded = point.copy()
        for param, piece in zip(self._params, self.pieces):
            rounded[piece.entries] = torch.from_numpy(point[piece.entries]).to(dtypes[param]).double().numpy()
        return rounded

    def switching_error(self, point: Array) -> float:
        """How far the game's own losses are from those that the switches give, at most."""
        self.place(point)
        self.epochs += 2
        errors = []
        for batch, positions in zip(self._batches, torch.tensor(point[self.dense_size :]).split(self._counts)):
            with torch.enable_grad():
                own = self._game.losses(_batches.copied(batch))
                with Restating(positions):
                    switched = self._game.losses(_batches.copied(batch))
            errors.append([float((own[name] - switched[name]).detach().abs().sum()) for name in own])
        return float(np.sum(errors, 0).max()) / self._num_samples

    def at(self, point: Array) -> Evaluation:
        self.place(point)
        self.epochs += 1
        positions = torch.tensor(point[self.dense_size :]).split(self._counts) if self.switches else self._counts
        try:
            parts = list(map(self._part, self._batches, positions))
        except RuntimeError:
            if not self._tracks_data:
                raise
            self._tracks_data = False  # the game does something with its data that autograd does not allow
            parts = list(map(self._part, self._batches, positions))
        gradient = functools.reduce(torch.add, [part.gradient.detach() for part in parts])
        margins = [-_array(margin).ravel() for part in parts for margin in part.switches.margins]
        value = np.concatenate([self._signs * _array(gradient), *margins])
        losses = np.sum([part.losses for part in parts], 0)
        return Evaluation(value, losses, functools.partial(self._jacobian, parts))

    @torch.enable_grad()
    def _part(self, batch: Any, positions: Any) -> _Part:
        switches, given = Restating(positions), _batches.copied(batch)
        if self._tracks_data:
            given = _batches.map_batch(tracked, given)
        with switches if self.switches else contextlib.nullcontext():
            if self._is_zero_sum and len(self._players) == 2:
                first = next(iter(self._players))
                losses, targets = checked({first: self._game.payoff(given)}, batch, [first]), {first: self._params}
            else:
                losses, targets = checked(self._game.losses(given), batch, self._players), self._players
        has_other_kinks = self.switches and switches.count != len(positions)
        if has_other_kinks or has_custom_function(losses.values()):
            raise Unsuitable
        probes = [torch.zeros_like(margin, requires_grad=True) for margin in switches.margins]
        gradients = []
        for name, own in targets.items():
            total = losses[name].sum() / self._num_samples
            for probe, margin in zip(probes, switches.margins):
                total = total + (probe * margin).sum()
            found: Any = [None] * len(own)
            if own and total.requires_grad:
                found = torch.autograd.grad(total, own, create_graph=True, allow_unused=True)
            gradients += [(torch.zeros_like(p) if g is None else g.to_dense()).reshape(-1) for p, g in zip(own, found)]
        sizes = [float(losses[name].detach().abs().sum()) / self._num_samples for name in targets]
        return _Part(torch.cat(gradients), sizes, switches, probes, len(next(iter(losses.values()))))

    def _jacobian(self, parts: list[_Part]) -> Jacobian:
        size = self.dense_size
        self.epochs += size
        outputs = max([1, *(min(param.shape) for param in self._params if param.dim() > 1)])
        dense, right, below = np.zeros((size, size)), [np.zeros((size, 0))], [np.zeros((size, 0))]
        diagonal = [np.zeros(0)]
        for part in parts:
            leaves = part.switches.leaves
            at_once = max(16, _AT_ONCE // (part.samples * outputs))
            columns = _derivatives(part.gradient, [*self._params, *leaves, *part.probes], at_once)
            dense += np.hstack(columns[: len(self._params)])
            right += columns[len(self._params) : len(self._params) + len(leaves)]
            below += columns[len(self._params) + len(leaves) :]
            diagonal += [np.full(leaf.numel(), soft) for leaf, soft in zip(leaves, part.switches.softness)]
        signs = self._signs[:, None]
        jacobian = Jacobian(
            signs * dense, signs * np.hstack(right), -np.hstack(below).T, np.concatenate(diagonal), self._teams
        )
        if jacobian.is_finite():
            self._check_monotonicity(jacobian)
        return jacobian

    def _check_monotonicity(self, jacobian: Jacobian) -> None:
        """Raise `NotConvex` unless the game is monotone here, after any rescaling of each player's loss.

        Rounding is judged by the most curvature that an entry has shown, since a saturated loss has nothing else.
        """
        self._most_curvature = np.maximum(self._most_curvature, jacobian.curvature[: self.dense_size])
        if self.switches and (np.einsum("ij,ji->i", jacobian.below, jacobian.right) > 0).any():
            raise NotConvex
        if self._is_zero_sum or len(self._players) == 1:
            is_monotone = _is_positive(jacobian.dense * (self._owners == self._owners[:, None]), self._most_curvature)
        else:
            level = np.ones(len(self._players))
            choices = (each[self._owners] for each in (level, player_weights(self._owners, abs(jacobian.dense), level)))
            is_monotone = any(
                _is_positive(_symmetric_part(jacobian.dense * weights[:, None]), self._most_curvature * weights)
                for weights in choices
            )
        if not is_monotone:
            raise NotConvex


def _symmetric_part(matrix: Array) -> Array:
    """The symmetric part, without the rounding error that is left where two entries cancel."""
    part = (matrix + matrix.T) / 2
    return np.where(abs(part) > 1e-9 * abs(matrix), part, 0.0)


def _is_positive(matrix: Array, curvature: Array) -> bool:
    """Semidefinite, up to a small share of each entry's `curvature`."""
    curved = curvature > 0
    units = np.where(curved, curvature, 1.0) ** -0.5
    scaled = matrix * units * units[:, None] + 1e-7 * np.eye(len(matrix))
    return not (matrix[~curved].any() or torch.linalg.cholesky_ex(torch.from_numpy(scaled)).info)


def _derivatives(gradient: Tensor, inputs: list[Tensor], at_once: int) -> list[Array]:
    """The derivatives of each entry of the gradient, as one matrix for each input."""
    blocks: list[list[Array]] = [[] for _ in inputs]
    for rows in torch.eye(len(gradient), dtype=gradient.dtype, device=gradient.device).split(at_once):
        found: Any = [None] * len(inputs)
        if gradient.requires_grad:
            try:
                options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": True}
                found = torch.autograd.grad(gradient, inputs, rows, **options)
            except RuntimeError as error:  # an operation has no second derivative
                raise Unsuitable from error
        for block, tensor, each in zip(blocks, inputs, found):
            shape = len(rows), tensor.numel()
            block.append(np.zeros(shape) if each is None else _array(each).reshape(shape))
    return [block[0] if len(block) == 1 else np.vstack(block) for block in blocks]


def _array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)

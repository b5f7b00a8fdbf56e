"""A GAN as a game, whatever its data."""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import relu, softplus

from ..._runtime.vectors import move_toward
from ...game import GameModule
from ...optim import _schedules
from .._run.precision import run_in
from ._config import GanPlan


class _CriticPass(NamedTuple):
    """Real samples and then as many fake ones, as the critic saw them, and its scores."""

    inputs: Tensor
    on_real: Tensor
    on_fake: Tensor
    penalty: float = 0.0  # the weight of R1 + R2 on them


class Gan(GameModule):
    """The losses, and the generator's average. A subclass says how real and fake samples are made.

    Attributes:
        penalised_share: of each batch, on which the R1 + R2 penalty is measured. Less than all saves time.
        has_separate_batches: whether real and fake samples are separate batches. Under BatchNorm they must be, or the
            critic would see fake samples otherwise in its own turn than in the generator's.
        precision: of the networks in training.
    """

    penalised_share = 1.0
    has_separate_batches = False
    precision = "float32"

    _is_best_averaged = False  # it keeps an average itself

    def __init__(self, plan: GanPlan, generator: nn.Module, critic: nn.Module) -> None:
        super().__init__()
        self.plan, self.generator, self.critic = plan, generator, critic
        self.average = nn.ParameterList(nn.Parameter(p.detach().clone(), False) for p in generator.parameters())
        # Where the players take turns at one point each, the critic's fake samples serve the generator too.
        self._shares_fakes = plan.optimizer.name in ("vrhalpern-soap", "alternating-adam")
        self._waiting_fake: Tensor | None = None

    def _parts(self, batch: Any) -> tuple[Tensor, Tensor | None]:
        """The real samples, and their labels if the critic takes any."""
        raise NotImplementedError

    def _fake(self, real: Tensor, labels: Tensor | None) -> Tensor:
        """As many fake samples as there are real ones, in the form that the critic sees."""
        raise NotImplementedError

    def _seen(self, samples: Tensor) -> Tensor:
        return samples

    # The losses

    def players(self) -> dict[str, nn.Module]:
        if self._shares_fakes:
            return {"critic": self.critic, "generator": self.generator}
        return {"generator": self.generator, "critic": self.critic}

    def losses(self, batch: Any) -> dict[str, Tensor]:
        real, labels = self._parts(batch)
        judged = self._judge(real, self._fake(real, labels), labels)
        return {"generator": self._generator_loss(judged), "critic": self._critic_loss(judged, labels)}

    def player_loss(self, player: str, batch: Any) -> Tensor:
        real, labels = self._parts(batch)
        if player == "critic":
            with torch.set_grad_enabled(self._shares_fakes):
                fake = self._fake(real, labels)
            self._waiting_fake = fake if self._shares_fakes else None
            return self._critic_loss(self._judge(real, fake.detach(), labels), labels)
        fake = self._fake(real, labels) if self._waiting_fake is None else self._waiting_fake
        self._waiting_fake = None
        on_real = on_fake = self._score(fake, labels)
        if self.plan.loss == "relativistic":
            with torch.no_grad():
                on_real = self._score(self._seen(real), labels)
        return self._generator_loss(_CriticPass(fake, on_real, on_fake))

    def _score(self, samples: Tensor, labels: Tensor | None) -> Tensor:
        """The critic's first output, plus that of the sample's class (Miyato and Koyama's projection)."""
        outputs = run_in(self.precision, self.critic, samples)
        return outputs[:, 0] if labels is None else outputs[:, 0] + outputs.gather(1, labels[:, None] + 1)[:, 0]

    def _judge(self, real: Tensor, fake: Tensor, labels: Tensor | None) -> _CriticPass:
        inputs = torch.cat([self._seen(real), fake])
        chance = self.plan.penalised_batches
        is_due = chance == 1 or float(torch.rand((), device="cpu")) < chance
        penalty = is_due * self.plan.r1_r2 / chance
        if penalty and self.penalised_share == 1:
            inputs.requires_grad_()
        if self.has_separate_batches:
            on_real, on_fake = (self._score(half, labels) for half in inputs.chunk(2))
        else:
            on_real, on_fake = self._score(inputs, None if labels is None else labels.repeat(2)).chunk(2)
        return _CriticPass(inputs, on_real, on_fake, penalty)

    def _generator_loss(self, judged: _CriticPass) -> Tensor:
        if self.plan.loss == "relativistic":
            return softplus(judged.on_real - judged.on_fake)
        return softplus(-judged.on_fake) if self.plan.loss == "non-saturating" else -judged.on_fake

    def _critic_loss(self, judged: _CriticPass, labels: Tensor | None) -> Tensor:
        inputs, on_real, on_fake, penalty = judged
        if self.plan.loss == "relativistic":
            loss = softplus(on_fake - on_real)
        elif self.plan.loss == "non-saturating":
            loss = softplus(-on_real) + softplus(on_fake)
        elif self.plan.loss == "hinge":
            loss = relu(1 - on_real) + relu(1 + on_fake)
        else:
            loss = on_fake - on_real + self.plan.gradient_penalty * self._slope_penalty(inputs, labels)
        return loss + penalty * self._squared_slopes(judged, labels) if penalty else loss

    def _squared_slopes(self, judged: _CriticPass, labels: Tensor | None) -> Tensor:
        """The critic's squared gradient norm for each real and fake pair.

        If only some are measured, they are scaled up.
        """
        size = len(judged.on_real)
        count = math.ceil(size * self.penalised_share)
        inputs, scores = judged.inputs, judged.on_real.sum() + judged.on_fake.sum()
        if self.penalised_share < 1:
            inputs = torch.cat([inputs[:count], inputs[size : size + count]]).detach().requires_grad_()
            scores = self._score(inputs, None if labels is None else labels[:count].repeat(2)).sum()
        (slopes,) = torch.autograd.grad(scores, inputs, create_graph=True)
        squares = slopes.square().flatten(1).sum(1).view(2, -1).mean(0)
        return squares if count == size else nn.functional.pad(squares * (size / count), (0, size - count))

    def _slope_penalty(self, inputs: Tensor, labels: Tensor | None) -> Tensor:
        real, fake = inputs.detach().chunk(2)
        share = torch.rand(len(real), *[1] * (real.dim() - 1), device=real.device, dtype=real.dtype)
        between = real.lerp(fake, share).requires_grad_()
        (slope,) = torch.autograd.grad(self._score(between, labels).sum(), between, create_graph=True)
        return (slope.flatten(1).norm(dim=1) - 1).square()

    # The result

    @functools.cached_property
    def _averages_and_weights(self) -> tuple[list[Tensor], list[Tensor]]:
        return list(self.average), list(self.generator.parameters())

    @torch.no_grad()
    def update_average(self, step: int) -> None:
        move_toward(*self._averages_and_weights, _schedules.trailing_rate(step))


def check_labels(is_conditional: bool, labels: Tensor | None) -> None:
    """Check the labels that are given to a trained generator."""
    if is_conditional != (labels is not None):
        remedy = "Pass class numbers after the noise" if is_conditional else "Pass only the noise"
        raise TypeError(f"This generator is {'' if is_conditional else 'not '}conditional. {remedy}.")

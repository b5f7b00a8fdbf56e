"""Adversarial training of any classifier, as a game against an attacker who has a perturbation for each sample."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import cross_entropy

from .._runtime import checks, ranks
from .._runtime.modes import in_eval_mode
from .._runtime.outputs import class_logits, ending_of, rows_in, tried
from .._runtime.replay import seeded
from ._attacks import ascend, class_numbers, gradient_at, log_odds, scale_free_log_odds
from ._ball import Ball, Bounds, Fixed, PerChannel, Size, check_pixel_epsilon
from ._module import GameModule
from ._perturbations import MOST_ENTRIES, Perturbations, keys_of
from ._robustness import RobustnessCheck
from ._shifts import random_view

Network = Callable[[Tensor], Tensor]
_CHECK_STEPS = 8


def divergence(clean: Tensor, attacked: Tensor) -> Tensor:
    """For each sample, the Kullback-Leibler divergence between the two sets of logits' probabilities."""
    return (clean.softmax(1) * (clean.log_softmax(1) - attacked.log_softmax(1))).sum(1)


class AdversarialGame(GameModule):
    """A classifier against an attacker who may change each sample by `epsilon`. Batches begin (inputs, labels).

    Sample i's loss depends only on its own perturbation d_i, so the game is a finite sum. On each visit the default
    attacker takes a Halpern step, whose anchor is fresh noise z, and the classifier trains at its result:

        d_i <- P(pull z + (1 - pull) d_i + epsilon g)

    Here g is the direction of size 1 in which the loss rises fastest, and P projects onto the ball. A sample without a
    stored d_i gets z + epsilon g, without the projection. This is our extension, and has no guarantee.

    The attacker steps inside `losses`, so your optimizer needs only the classifier, which is the one entry of
    `players()`. The perturbations are in the game's state dict.

    Args:
        model: returns logits or probabilities, for each class or for the second of two.
        epsilon: in pixels from 0 to 1, or for other samples in their units, before any normalisation.
        num_samples: how many perturbations to keep, at one byte for each input. Samples are known by their content, so
            one that your own transforms have changed starts afresh. All do without `num_samples`, beyond 256 MiB, and
            under torch.distributed.
        norm: "linf" or "l2".
        attack: "halpern"; "n-fgsm" (de Jorge et al.), which takes one step from noise of twice epsilon and does not
            project; or "pgd" (Madry et al.).
        steps: the attack's steps: by default 3 for pgd, and otherwise 1. You may raise `game.steps` during a run.
        pull: the weight of the fresh noise. With 1 the attacker has no memory.
        ramp: epsilon rises from 0 over this many training batches, which keeps a hard task from ending at chance.
        loss: "cross-entropy" of the attacked inputs, or "trades" (Zhang et al.): that of the clean ones, plus
            `trades_weight` times the divergence between the two answers.
        awp: attack each weight matrix too, by this share of its norm (Wu et al.).
        shift: move each picture by up to this many pixels. Its perturbation moves with it.
        flip: mirror half the pictures, with their perturbations.
        mean: of the normalisation that the inputs already have: one number, or one for each channel.
        std: the standard deviation of that normalisation.
        bounds: the lowest and highest valid input before that. By default they are 0 and 1 for pictures, and otherwise
            none.
        fixed: the numbers of columns that cannot change, or a boolean tensor in the shape of one sample.
    """

    batches: Tensor

    def __init__(
        self,
        model: nn.Module,
        epsilon: float,
        num_samples: int | None = None,
        *,
        norm: str = "linf",
        attack: str = "halpern",
        steps: int | None = None,
        pull: float = 0.3,
        ramp: int = 0,
        loss: str = "cross-entropy",
        trades_weight: float = 6.0,
        awp: float = 0.0,
        shift: int = 0,
        flip: bool = False,
        mean: PerChannel | None = None,
        std: PerChannel | None = None,
        bounds: Bounds | None = None,
        fixed: Fixed | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module) or next(model.parameters(), None) is None:
            raise TypeError("AdversarialGame takes an nn.Module with parameters. Pass the model first.")
        self.steps = (3 if attack == "pgd" else 1) if steps is None else steps
        checks.one_of("norm", norm, ("linf", "l2"))
        checks.one_of("attack", attack, ("halpern", "n-fgsm", "pgd"))
        checks.one_of("loss", loss, ("cross-entropy", "trades"))
        checks.fraction("pull", pull, one=True)
        checks.count("steps", self.steps)
        for name, count in ("ramp", ramp), ("shift", shift), ("num_samples", num_samples or 0):
            checks.count(name, count, least=0)
        for name, weight in ("epsilon", epsilon), ("trades_weight", trades_weight), ("awp", awp):
            checks.non_negative(name, weight)
        self.model, self.epsilon, self._attack, self._pull, self._ramp = model, epsilon, attack, pull, ramp
        self._loss, self._trades_weight, self._awp, self._shift, self._flip = loss, trades_weight, awp, shift, flip
        self._threat = norm, mean, std, bounds, fixed
        self._balls: dict[Any, Ball] = {}
        self._endings: dict[bool, str | None] = {}  # in training mode and out of it
        self._num_samples = num_samples or 0
        self.perturbations = Perturbations(num_samples) if num_samples and attack == "halpern" else None
        if ramp:
            self.register_buffer("batches", torch.zeros((), dtype=torch.long, device=next(model.parameters()).device))

    def players(self) -> dict[str, Any]:
        return {"classifier": self.model}

    def losses(self, batch: Any) -> dict[str, Tensor]:
        inputs, labels = self._pair(batch)
        is_training = self.training and torch.is_grad_enabled()
        if self._ramp and is_training:
            self.batches += 1
        view = random_view(inputs, self._shift * self.training, self._flip and self.training)
        attacked = self._attacked(self._runner(self.model), view, inputs, labels, learns=is_training)

        def losses_of(network: Network) -> Tensor:
            if self._loss == "cross-entropy":
                return cross_entropy(self._logits(network, view(attacked)), labels, reduction="none")
            clean, under_attack = self._logits(network, torch.cat([view(inputs), view(attacked)])).chunk(2)
            agreement = self._trades_weight * divergence(clean, under_attack)
            return cross_entropy(clean, labels, reduction="none") + agreement

        is_perturbed = self._awp and torch.is_grad_enabled()
        return {"classifier": losses_of(self._perturbed(losses_of(self.model)) if is_perturbed else self.model)}

    def attacked(self, inputs: Tensor, labels: Tensor) -> Tensor:
        """The inputs under the training attack, without shifts or flips. The attacker keeps nothing of this."""
        return self._attacked(self._runner(self.model), _unchanged, *self._pair((inputs, labels)), learns=False)

    def check(self, training: Any, held_out: Any, model: nn.Module | None = None) -> RobustnessCheck:
        """Attack a batch of training samples and one of held-out samples, of a hundred or more each. Nothing changes.

        Args:
            model: in place of the game's, such as a copy with averaged weights.
        """
        model = self.model if model is None else model
        with in_eval_mode(model), seeded(0, model.parameters()), torch.inference_mode(False):
            device = next(model.parameters()).device
            (inputs, labels), (others, answers) = (
                self._pair([column.to(device, copy=True) for column in batch[:2]]) for batch in (training, held_out)
            )
            logits = self._runner(model)

            def under(attack: Callable[[Tensor, Tensor], Tensor], inputs: Tensor, labels: Tensor) -> Tensor:
                attacked = [attack(*piece) for piece in zip(inputs.split(128), labels.split(128))]
                with torch.no_grad():
                    return torch.cat([logits(piece) for piece in attacked])

            def by_pgd(inputs: Tensor, labels: Tensor) -> Tensor:
                objective = lambda each: scale_free_log_odds(logits(each), labels)  # noqa: E731
                return ascend(objective, inputs, self._ball_for(inputs), self.epsilon, _CHECK_STEPS)

            def as_in_training(inputs: Tensor, labels: Tensor) -> Tensor:
                return self._attacked(logits, _unchanged, inputs, labels, learns=False)

            attacked, in_training = under(by_pgd, others, answers), under(by_pgd, inputs, labels)
            return RobustnessCheck(
                clean=_accuracy(under(lambda each, _: each, others, answers), answers),
                robust=_accuracy(attacked, answers),
                robust_loss=float(cross_entropy(attacked, answers)),
                training_robust=_accuracy(in_training, labels),
                training_robust_loss=float(cross_entropy(in_training, labels)),
                under_training_attack=_accuracy(under(as_in_training, inputs, labels), labels),
                majority=int(answers.bincount().max()) / len(answers),
                samples=min(len(labels), len(answers)),
            )

    # The attacker

    def _attacked(self, logits: Network, view: Network, inputs: Tensor, labels: Tensor, learns: bool) -> Tensor:
        """The attacker sees the model through the same `view` as training does. If it `learns`, it keeps its result."""
        if not self.epsilon:
            return inputs
        ball, epsilon = self._ball_for(inputs), self._epsilon_now()
        with in_eval_mode(self.model):
            objective = self._objective(logits, view, inputs, labels)
            if self._attack == "pgd":
                return ascend(objective, inputs, ball, epsilon, self.steps)

            change = ball.noise(inputs, 2 * epsilon if self._attack == "n-fgsm" else epsilon)
            memory = self.perturbations if self._remembers(inputs) else None
            is_projected = torch.tensor(self.steps > 1)
            if memory is not None:
                keys = keys_of(inputs, labels)
                stored, is_known = memory.recall(keys, inputs)
                change, is_projected = stored.lerp(change, self._pull).where(is_known, change), is_known | is_projected
            for _ in range(self.steps):
                step = ball.steepest(gradient_at(objective, ball.applied(inputs, change)))
                change = change + min(1.0, 2.5 / self.steps) * epsilon * step
                change = ball.projected(change, epsilon).where(is_projected, change)

        if memory is not None and learns:
            memory.remember(keys, ball.projected(change, epsilon))
        return ball.applied(inputs, change)

    def _objective(self, logits: Network, view: Network, inputs: Tensor, labels: Tensor) -> Network:
        if self._loss == "cross-entropy":
            return lambda attacked: log_odds(logits(view(attacked)), labels)
        with torch.no_grad():
            clean = logits(view(inputs))
        return lambda attacked: divergence(clean, logits(view(attacked)))

    def _epsilon_now(self) -> Size:
        return self.epsilon * (self.batches / self._ramp).clamp(max=1) if self._ramp and self.training else self.epsilon

    def _remembers(self, inputs: Tensor) -> bool:
        return self._num_samples * inputs[0].numel() <= MOST_ENTRIES and ranks.world_size() == 1

    # The classifier

    def _runner(self, network: Network) -> Network:
        return lambda inputs: self._logits(network, inputs)

    def _logits(self, network: Network, inputs: Tensor) -> Tensor:
        model = network if isinstance(network, nn.Module) else self.model
        if model.training not in self._endings:
            outputs = tried(model, "model", [inputs], f"samples of shape {tuple(inputs.shape)}", "Make it fit those.")
            self._endings[model.training] = ending_of(outputs, len(inputs))
        return class_logits(rows_in(network(inputs), len(inputs)), self._endings[model.training])

    def _perturbed(self, losses: Tensor) -> Network:
        """The model with each weight matrix moved up the losses' gradient, by a share of its own norm."""
        weights = {name: weight for name, weight in self.model.named_parameters() if weight.dim() > 1}
        weights = {name: weight for name, weight in weights.items() if weight.requires_grad}
        gradients = torch.autograd.grad(losses.sum(), list(weights.values()), materialize_grads=True)
        moved = {
            name: weight + self._awp * weight.detach().norm() * gradient / gradient.norm().clamp(min=1e-20)
            for (name, weight), gradient in zip(weights.items(), gradients)
        }
        return lambda inputs: functional_call(self.model, moved, inputs)

    def _pair(self, batch: Any) -> tuple[Tensor, Tensor]:
        if not isinstance(batch, Sequence) or len(batch) < 2 or not batch[0].is_floating_point():
            raise ValueError("AdversarialGame takes batches that begin (inputs, labels), with inputs as floats.")
        return batch[0].detach(), class_numbers(batch[1], len(batch[0]))

    def _ball_for(self, inputs: Tensor) -> Ball:
        """The ball of allowed perturbations.

        It is built, and the inputs are checked, on the first batch of each shape.
        """
        key = inputs.shape[1:], inputs.device
        if key not in self._balls:
            ball = Ball.of(inputs.shape[1:], *self._threat).to(inputs.device)
            self._check_units(ball, inputs)
            self._balls[key] = ball
        return self._balls[key]

    def _check_units(self, ball: Ball, inputs: Tensor) -> None:
        norm, _, _, bounds, _ = self._threat
        if inputs.dim() == 4 and bounds is None:
            check_pixel_epsilon(self.epsilon, norm)
        if not ball.holds(inputs):
            raise ValueError(
                f"The inputs lie from {inputs.min():.3g} to {inputs.max():.3g}, outside their valid range. For "
                "normalised pictures, pass mean= and std=, so that epsilon counts in pixels. Otherwise pass bounds=."
            )


def _unchanged(inputs: Tensor) -> Tensor:
    return inputs


def _accuracy(logits: Tensor, labels: Tensor) -> float:
    return int((logits.argmax(1) == labels).sum()) / len(labels)

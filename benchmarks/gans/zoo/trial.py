"""One run of one member of the zoo, with one optimizer."""

import statistics
import time

import torch

from benchmarks.common import REPORTED_SEEDS
from benchmarks.gans.zoo.classic import Dcgan, SpectralResnet, WganGp
from benchmarks.gans.zoo.classifiers import DomainAdversarial, Fairlearn, Skada
from benchmarks.gans.zoo.held_out import Separable, VisionTransformer
from benchmarks.gans.zoo.later import Conditional, LeastSquares, NarrowFlowers, Recurrent, Transformer
from benchmarks.gans.zoo.paired import Autoencoder, Pix2pix
from benchmarks.gans.zoo.reconstruction import Tokenizer, Vocoder
from benchmarks.gans.zoo.signals import Signals
from benchmarks.gans.zoo.stylegan import StyleGan
from torch_vrhalpern import NonFiniteError, VRHalpernSOAP

_GANS = Dcgan, WganGp, StyleGan, Pix2pix, Autoencoder, SpectralResnet, Signals
_LATER = NarrowFlowers, Conditional, Transformer, Recurrent, LeastSquares
_NEWER = Tokenizer, Vocoder, VisionTransformer, Separable
MEMBERS = {member.__name__: member for member in (*_GANS, *_LATER, *_NEWER, DomainAdversarial, Skada, Fairlearn)}
LATER, NEWER = ([member.__name__ for member in members] for members in (_LATER, _NEWER))
HELD_OUT = ["NarrowFlowers", "VisionTransformer", "Separable"]  # from all tuning of our defaults
POWERS = (5, 20, 80)


class Ours:
    """Builds the optimizers of a run, and then shows their averages. `roles` renames the players' roles."""

    def __init__(self, roles=None, critic=None, **options):
        self.roles, self.options, self.critics_options, self.built = roles or {}, options, critic or {}, {}

    def __call__(self, params, role):
        options = self.options | (self.critics_options if role == "critic" else {})
        self.built[role] = VRHalpernSOAP(params, role=self.roles.get(role, role), **options)
        return self.built[role]

    def averages(self):
        for optimizer in self.built.values():
            optimizer.eval()
        yield 20


class Adam:
    """With averages that weight step j by j^power. `ratio` is the critic's share of lr. Decay is AdamW's."""

    def __init__(self, lr, beta1, beta2=0.99, ratio=1.0, powers=POWERS, weight_decay=0.0):
        self.lr, self.betas, self.ratio, self.powers, self.steps = lr, (beta1, beta2), ratio, powers, 0
        self.weight_decay, self.built = weight_decay, {}

    def __call__(self, params, role):
        lr = self.lr * (self.ratio if role == "critic" else 1)
        optimizer = torch.optim.AdamW(params, lr, self.betas, weight_decay=self.weight_decay)
        if role != "critic":
            self.weights = [weight.detach() for weight in optimizer.param_groups[0]["params"]]
            self.means = {power: [weight.clone() for weight in self.weights] for power in self.powers}
            optimizer.register_step_post_hook(self._update_means)
        self.built[role] = optimizer
        return optimizer

    def _update_means(self, *_):
        self.steps += 1
        for power, mean in self.means.items():
            torch._foreach_lerp_(mean, self.weights, (power + 1) / (self.steps + power))

    def averages(self):
        for power, mean in self.means.items():
            torch._foreach_copy_(self.weights, mean)
            yield power


METHODS = {"ours": Ours, "adam": Adam}


def _seconds(member, contenders):
    """Each contender's time over the first one's. They take turns of 40 steps, and the middle ratio counts."""
    subjects = [MEMBERS[member]() for _ in contenders]
    builders = [METHODS[each["method"]](**{k: v for k, v in each.items() if k != "method"}) for each in contenders]
    rounds = []
    for _ in range(9):
        rounds.append([])
        for subject, builder in zip(subjects, builders):
            start = time.process_time()
            subject.train(lambda params, role, builder=builder: builder.built.get(role) or builder(params, role), 40)
            rounds[-1].append(time.process_time() - start)
    return [statistics.median(times[i] / times[0] for times in rounds[1:]) for i in range(len(contenders))]


def trial(member, method=None, seed=0, budget=1.0, contenders=None, **options):
    """The score by the power of the average, and samples from the first seed. `budget` multiplies the steps."""
    if contenders:
        return _seconds(member, contenders)
    torch.manual_seed(seed)
    subject, optimizers = MEMBERS[member](), METHODS[method](**options)
    scores = {}
    try:
        subject.train(optimizers, round(budget * subject.steps))
        for power in optimizers.averages():
            torch.manual_seed(0)
            scores[str(power)] = subject.score()
            if subject.is_gan and seed == REPORTED_SEEDS[0]:
                scores[f"samples {power}"] = subject.samples(250)[:8].tolist()
    except (NonFiniteError, torch.linalg.LinAlgError):
        return {str(power): float("inf") for power in POWERS}
    return scores

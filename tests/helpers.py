"""Small problems, and the table of optimizers that many tests run over."""

import contextlib
import copy
import functools
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vrhalpern as vh

ROOT = Path(__file__).parents[1]
N = 24
FINITE_SUM = {"num_samples": N, "batch_size": 6}
LOW_RANK = {"role": "critic", "rank": 3, "lr_share": 0.4, "vector_share": 1.0}
OPTIMIZERS = {
    "VRHalpern": (vh.VRHalpern, FINITE_SUM),
    "VRHalpern-tuned": (vh.VRHalpern, FINITE_SUM | {"lr": None}),
    "VRFoRB": (vh.VRFoRB, FINITE_SUM),
    "InexactHalpern": (vh.InexactHalpern, FINITE_SUM | {"inner_steps": 5}),
    "VRExtragradient": (vh.VRExtragradient, FINITE_SUM),
    "Extragradient": (vh.Extragradient, {}),
    "ExtraAnchoredGradient": (vh.ExtraAnchoredGradient, {}),
    "VRHalpernAdam": (vh.VRHalpernAdam, {"correction_every": 4, "variance_reduction": True}),
    "VRHalpernAdam-average": (vh.VRHalpernAdam, {"correction_every": 4, "variance_reduction": True, "average": True}),
    "VRHalpernSOAP": (vh.VRHalpernSOAP, LOW_RANK | {"betas": (0.0, 0.99)}),
    "VRHalpernSOAP-by-shape": (vh.VRHalpernSOAP, {"role": "critic", "lr_share": 1.0}),
    "VRHalpernSOAP-pairs": (vh.VRHalpernSOAP, LOW_RANK | {"betas": (0.5, 0.99), "variance_reduction": True}),
    "VRHalpernCurvature": (vh.VRHalpernCurvature, FINITE_SUM),
    "VRHalpernCurvature-low-rank": (vh.VRHalpernCurvature, FINITE_SUM | {"dense_up_to": 0, "rank": 3}),
    "ExtraAdam": (vh.ExtraAdam, {}),
    "OptimisticAdam": (vh.OptimisticAdam, {}),
}
AS_ADAM = ("VRHalpernSOAP", "VRHalpernSOAP-by-shape")  # which call a closure once, and do not clear gradients
every_optimizer = pytest.mark.parametrize("name", OPTIMIZERS)
every_optimizer_with_an_lr = pytest.mark.parametrize("name", [name for name in OPTIMIZERS if "tuned" not in name])


def is_preconditioned(name):
    return "Adam" in name or "SOAP" in name


def rounding(name):
    """How far two runs may part that differ in the order of their sums.

    Finite differences magnify that, and so do full bases where the gradients span only some of the directions, and
    the weights of a mixture.
    """
    return 1e-4 if "Curvature" in name else 1e-8 if "by-shape" in name or "tuned" in name else 1e-12


def make(name, params, **options):
    kind, defaults = OPTIMIZERS[name]
    return kind(params, **({"lr": 0.02, "seed": 3} | defaults | options))


def regression_data(n=N, dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    x = torch.randn(n, 4, generator=generator, dtype=torch.float64)
    return x.to(dtype), (x @ torch.tensor([[1.0], [-2.0], [0.5], [0.0]], dtype=x.dtype)).to(dtype)


def network(*middle, dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5), *middle, nn.Tanh(), nn.Linear(5, 1)).to(dtype)


class Loop:
    """A user's own training loop."""

    def __init__(self, name, model=None, params=None, **options):
        self.model = network() if model is None else model
        self.clears_gradients = name in AS_ADAM
        self.x, self.y = regression_data(dtype=next(self.model.parameters()).dtype)
        self.optimizer = make(name, params or self.model.named_parameters(), modules=self.model, **options)

    def loss(self, rows):
        return (self.model(self.x[rows]) - self.y[rows]).square().mean()

    def backward(self, rows):
        loss = self.loss(rows)
        loss.backward()
        return loss

    def rows(self):
        start = 6 * (self.optimizer.steps % 4)
        return slice(start, start + 6)

    def step(self):
        rows = self.rows()
        if self.clears_gradients:
            self.optimizer.zero_grad()
        return self.optimizer.step(lambda: self.backward(rows), lambda: self.backward(slice(None)))

    def run(self, steps=12):
        for _ in range(steps):
            self.step()
        return self

    def snapshot(self):
        return copy.deepcopy((self.model.state_dict(), self.optimizer.state_dict()))


def flat(module):
    return torch.cat([p.detach().flatten().double() for p in module.parameters()])


def assert_same(first, second):
    """Nested containers of tensors and plain values are equal to the bit."""
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), [second[key] for key in first]
    if isinstance(first, list | tuple):
        assert len(first) == len(second)
        for one, other in zip(first, second):
            assert_same(one, other)
    elif isinstance(first, torch.Tensor):
        torch.testing.assert_close(first, second, rtol=0, atol=0)
    else:
        assert first == second


@contextlib.contextmanager
def scoring_quickly():
    """Scores and plots take most of a tiny run's time. Their own tests, and test_main_job.py, have them in full."""
    from matplotlib.figure import Figure
    from sklearn.ensemble import HistGradientBoostingClassifier

    from torch_vrhalpern.recipes._run.plots import captioned

    recipes, save, drawn = "torch_vrhalpern.recipes", Figure.savefig, {}

    def caption_two_columns(rows):
        return captioned({name: (images[:2], captions) for name, (images, captions) in rows.items()})

    def fewer_trees(**options):
        return HistGradientBoostingClassifier(**options | {"max_iter": 25})

    def save_each_layout_once(figure, file, **options):
        layout = tuple((axes.get_ylabel(), axes.get_yscale(), len(axes.get_children())) for axes in figure.axes)
        if layout in drawn:
            file.write(drawn[layout])
        else:
            save(figure, file, **options)
            drawn[layout] = file.getvalue()

    with (
        mock.patch.object(Figure, "savefig", save_each_layout_once),
        mock.patch("matplotlib.layout_engine.ConstrainedLayoutEngine.execute"),
        mock.patch(f"{recipes}._run.plots.captioned", caption_two_columns),
        mock.patch(f"{recipes}.tables._generator.game._CALIBRATING_ROWS", 30_000),
        mock.patch(f"{recipes}.gan.pictures._scores.SAMPLES", 1000),
        mock.patch(f"{recipes}.gan.pictures._features._MOST_STEPS", 50),
        mock.patch(f"{recipes}.robust._scorer._MOST_AUDITED", 120),
        mock.patch(f"{recipes}.tables._scoring.scores.HistGradientBoostingClassifier", fewer_trees),
        mock.patch(f"{recipes}._run.training.REPORTS", 2),
    ):
        yield


class AffineSum:
    """F_i(u) = M_i u + c_i in NumPy, with closures that set the gradient by hand."""

    def __init__(self, matrices, offsets):
        self.M, self.c, self.n = matrices, offsets, len(matrices)
        self.solution = np.linalg.solve(matrices.mean(0), -offsets.mean(0))

    @functools.cached_property
    def lipschitz(self):
        return np.sqrt(np.linalg.eigvalsh(np.einsum("nij,nik->jk", self.M, self.M) / self.n)[-1])

    @classmethod
    def random(cls, n, size, symmetric=0.0, skew=0.0, identity=0.0, seed=0):
        rng = np.random.default_rng(seed)
        a, b = rng.normal(size=(n, size, 1)), rng.normal(size=(n, size, size)) + 2 * rng.normal(size=(size, size))
        matrices = symmetric * a * a.transpose(0, 2, 1) + skew * (b - b.transpose(0, 2, 1)) + identity * np.eye(size)
        return cls(matrices, rng.normal(size=(n, size)) + 1)

    def F(self, u, rows=slice(None), weights=1.0):
        return (np.reshape(weights, (-1, 1)) * (self.M[rows] @ u + self.c[rows])).mean(0)

    def closure(self, u, rows=slice(None), weights=1.0):
        def evaluate():
            u.grad = torch.from_numpy(self.F(u.detach().numpy(), rows, weights))

        return evaluate


class Duel(vh.GameModule):
    """A smooth game that is not zero-sum."""

    def __init__(self, *middle, noise=0.0):
        super().__init__()
        self.first, self.second, self.noise = network(*middle), nn.Linear(4, 1).double(), noise

    def players(self):
        return {"first": self.first, "second": self.second}

    def losses(self, batch):
        x, y = batch
        if self.noise:
            x = x + self.noise * (torch.randn_like(x) + np.random.randn())
        a, b = self.first(x), self.second(x)
        return {"first": ((a - y) ** 2 + a * b).squeeze(1), "second": (b**2 - 2 * a * b).squeeze(1)}


def loader_of(n=N, batch_size=6, **options):
    return DataLoader(TensorDataset(*regression_data(n)), batch_size, **options)


def curves(folder):
    """Tag -> [(step, value)], by TensorBoard's own reader."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    return {tag: [(e.step, e.value) for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def two_class_data(n=300):
    """Inputs with an intercept, labels, and three groups. The smallest group follows another rule."""
    generator = torch.Generator().manual_seed(2)
    x = torch.randn(n, 5, generator=generator, dtype=torch.float64)
    groups = torch.tensor([0, 0, 0, 0, 0, 0, 1, 2, 2, 2])[torch.arange(n) % 10]
    x[:, 0], x[:, 1] = 1, x[:, 1] + (groups == 1)
    scores = 3 * x[:, 1].where(groups != 1, x[:, 2]) + torch.randn(n, generator=generator, dtype=torch.float64)
    return x, (scores > 0).double(), groups


def linear_model(x):
    model = nn.Linear(x.shape[1], 1, bias=False, dtype=x.dtype)
    nn.init.zeros_(model.weight)
    return model


def logistic_loss(scores, labels):
    return nn.functional.binary_cross_entropy_with_logits(scores[:, 0], labels, reduction="none")

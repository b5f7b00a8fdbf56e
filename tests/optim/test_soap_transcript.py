"""VRHalpernSOAP against a NumPy transcript that forms every projector, and against torch's AdamW."""

import copy

import numpy as np
import pytest
import torch
from helpers import Loop, flat, network
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR

import torch_vrhalpern as vh
from torch_vrhalpern.optim._parts.metrics.diagonal_kernels import Operands, plain_rule, run_foreach, run_fused
from torch_vrhalpern.optim._parts.metrics.terms import Scalars
from torch_vrhalpern.optim._soap import bases


class Side:
    """The basis of one side of a weight matrix, with its sketch."""

    def __init__(self, size, rank):
        waves = np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(min(size, rank))))
        self.basis = waves / np.linalg.norm(waves, axis=0)
        self.sketch = np.zeros_like(self.basis)

    def projectors(self):
        """One for each column of the basis, and one for all other directions if there are any."""
        size, rank = self.basis.shape
        inside = [np.outer(q, q) for q in self.basis.T]
        return inside if size == rank else [*inside, np.eye(size) - sum(inside)]

    def renew(self):
        """Returns the share of each old class's energy that goes to each new one."""
        old, before = self.basis, self.projectors()
        self.basis = np.linalg.qr(self.sketch / np.abs(self.sketch).max() + 1e-6 * old)[0]
        self.sketch = 0.8 * self.sketch @ old.T @ self.basis
        return np.array([[np.trace(new @ P) / np.trace(P) for P in before] for new in self.projectors()])


def energies(matrix, left, right):
    return np.array([[np.sum((P @ matrix @ Q) ** 2) for Q in right.projectors()] for P in left.projectors()])


ROLES = {  # lr_share, beta2, optimism, settle and pull, as the manual has them, by role
    "generator": (1, 0.95, 0.25, True, 0),
    "critic": (0.4, 0.95, 0.5, True, 0.6),
    "model": (1, 0.999, 0, True, 0.025),
}


def divided(matrix, size, left, right):
    return sum(
        P @ matrix @ Q * np.sqrt(np.trace(P) * np.trace(Q)) / size[i, j]
        for i, P in enumerate(left.projectors())
        for j, Q in enumerate(right.projectors())
    )


def braked(brake, k, least, g, last, s):
    """The brake of step k + 1."""
    turning = np.clip(np.sum(g * last) / np.sum(g * s), -1, 1)
    return np.clip(brake * np.exp(0.15 * (turning + 0.1)), least, 1) if k >= 30 and k % 3 == 0 else brake


def transcript(u, gradient_at, steps, lr, ranks, role, beta1, pairs, delay, whitened=False):
    """Yields the iterate and its average."""
    left, right = map(Side, u.shape, ranks)
    share, beta2, optimism, settle, strength = ROLES[role]
    start, average, previous, d, v, last = u, u, u, 0, 0, 0
    own_size = np.sqrt(np.mean(u**2))
    unit, brake = 20 * own_size, 1
    for k in range(1, steps + 1):
        g = gradient_at(u, k)
        if pairs:
            direction = d = g = g if k == 1 else g + beta1 * (d - gradient_at(previous, k))
        else:
            d = beta1 * d + (1 - beta1) * g
            direction = d / (1 - beta1**k)
        v = beta2 * v + (1 - beta2) * energies(g, left, right)
        size = np.sqrt(np.maximum(v / (1 - beta2**k), energies(g, left, right))) + 1e-8 / unit
        s = unit * divided(direction, size, left, right)
        warmth, clock = (min(1, k / 100), k * (lr / 0.003) ** 2)
        eta = lr * share * brake * warmth * (4 / np.sqrt(1 + clock / 100) if settle else 1)
        pull = strength * eta * np.mean((u - start) ** 2) / own_size**2
        previous, u = u, pull * start + (1 - pull) * u - eta * (s + optimism * (s - last))
        if optimism and k > 1:  # the turning is taken before the bias corrections
            raw = [
                each * (1 - (0 if pairs else beta1) ** j) / np.sqrt(1 - beta2**j) for each, j in ((last, k - 1), (s, k))
            ]
            brake = braked(brake, k, 0.1 if role == "critic" else 0.5, g, *raw)
        last = s
        average = average + 21 / (k + 20) * (u - average)
        if k < 20 or (k - delay) % 4 == 0:
            other = divided(g, size, left, right) / np.sqrt(1 - beta2**k) if whitened else g
            left.sketch = left.sketch + g @ other.T @ left.basis
            right.sketch = right.sketch + g.T @ other @ right.basis
        if k in (1, 2, 4, 8, 16) or (k >= 20 and (k - delay) % 20 == 0):
            v = left.renew() @ v @ right.renew().T
        yield u, average


def follow_transcript(shape, rank, ranks, role, beta1, pairs, atol=1e-9):
    rng, steps, lr = np.random.default_rng(0), 65, 0.002
    start = rng.normal(size=(shape[0], np.prod(shape[1:])))
    inputs = rng.normal(size=(steps + 1, start.shape[1], 12)) * np.geomspace(1, 0.1, start.shape[1])[:, None]
    targets = rng.normal(size=(steps + 1, shape[0], 12))

    def gradient_at(u, k):
        return (u @ inputs[k] - targets[k]) @ inputs[k].T

    param = torch.tensor(start.reshape(shape), requires_grad=True)
    options = {"rank": rank, "variance_reduction": pairs}
    if beta1 != (0.9 if role == "model" else 0.0):
        options["betas"] = beta1, ROLES[role][1]
    optimizer = vh.VRHalpernSOAP([param], lr, role=role, **options)

    def closure():
        at = param.detach().numpy().reshape(start.shape)
        param.grad = torch.from_numpy(gradient_at(at, optimizer.steps + 1).reshape(shape))

    printed = transcript(
        start, gradient_at, steps, lr, ranks, role, beta1, pairs, bases.delay_of(param.shape), whitened=rank is None
    )
    for iterate, average in printed:
        if pairs:
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()
        np.testing.assert_allclose(param.detach().reshape(start.shape), iterate, rtol=0, atol=atol)
        with optimizer.averaged():
            np.testing.assert_allclose(param.detach().reshape(start.shape), average, rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("shape", "rank", "role", "beta1", "pairs"),
    [
        ((6, 9), 3, "critic", 0.0, False),
        ((6, 9), 3, "generator", 0.0, False),
        ((5, 5), 32, "critic", 0.0, False),
        ((3, 2, 2, 2), 4, "model", 0.9, False),
        ((1, 7), 2, "critic", 0.0, False),
        ((6, 9), 3, "critic", 0.5, True),
    ],
)
def test_the_transcript_at_a_given_rank(shape, rank, role, beta1, pairs):
    follow_transcript(shape, rank, (rank, rank), role, beta1, pairs)


@pytest.mark.parametrize(
    ("shape", "ranks", "role", "beta1", "pairs"),
    [
        ((5, 5), (5, 5), "critic", 0.0, False),
        ((4, 9), (4, 3), "generator", 0.0, False),
        ((9, 2, 2), (3, 4), "model", 0.9, False),
        ((4, 9), (4, 3), "critic", 0.5, True),
    ],
)
def test_the_transcript_with_bases_by_shape(shape, ranks, role, beta1, pairs, monkeypatch):
    """A side of 9 keeps three eigenvectors. The first renewals, from few gradients, magnify rounding."""
    monkeypatch.setattr(bases, "_long_width", lambda short, long: 3 if long == 9 else long)
    follow_transcript(shape, None, ranks, role, beta1, pairs, atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "widths"),
    [
        ((128, 256), (128, 32)),
        ((24, 32, 3, 3), (24, 32)),
        ((64, 64, 3, 3), (64, 32)),
        ((5000, 8), (11, 8)),
        ((64, 64), (64, 21)),
        ((1, 77, 64), (1, 1)),
        ((256, 784), (32, 32)),
    ],
)
def test_a_side_has_a_full_basis_where_that_is_cheap(shape, widths):
    param = torch.randn(shape, requires_grad=True)
    optimizer, param.grad = vh.VRHalpernSOAP([param], role="generator"), torch.randn(shape)
    optimizer.step()
    assert tuple(optimizer.state[param][f"{side}_basis"].shape[1] for side in ("left", "right")) == widths


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
def test_the_state_is_at_most_six_copies_for_any_shape(role):
    sides = 1, 2, 3, 8, 9, 31, 33, 128, 700
    params = [torch.randn(rows, columns, requires_grad=True) for rows in sides for columns in sides]
    optimizer = vh.VRHalpernSOAP(params, role=role)
    sum(param.sum() for param in params).backward()
    optimizer.step()
    for param, state in optimizer.state.items():
        assert sum(each.numel() for each in state.values() if torch.is_tensor(each)) <= 6 * param.numel() + 8


@pytest.mark.parametrize("shape", [(12, 9), (7,)])
@pytest.mark.parametrize(("role", "least"), [("generator", 0.5), ("critic", 0.1)])
def test_the_brake_acts_on_an_oscillation_and_never_lengthens_a_step(shape, role, least):
    def brakes(gradient_at):
        param, seen = torch.randn(shape, requires_grad=True), []
        optimizer = vh.VRHalpernSOAP([param], role=role)
        for step in range(150):
            param.grad = gradient_at(step)
            optimizer.step()
            seen.append(optimizer.brake)
        return seen

    pattern = torch.randn(shape)
    assert set(brakes(lambda _: pattern)) == {1.0}
    turning_then_steady = brakes(lambda step: pattern * (-1) ** min(step, 90))
    assert turning_then_steady[90] == pytest.approx(least) and max(turning_then_steady) == turning_then_steady[-1] == 1


def test_the_transcript_for_a_critics_vector():
    gradients, u = np.random.default_rng(0).normal(size=(30, 4)) + 1, np.arange(4.0)
    param, unit = torch.tensor(u, requires_grad=True), 0.3 * 4 * np.sqrt(np.mean(u**2))
    share, beta2, *_ = ROLES["critic"]
    optimizer, start, v, last = vh.VRHalpernSOAP([param], role="critic"), u, 0, 0
    for k, g in enumerate(gradients, 1):
        v = beta2 * v + (1 - beta2) * g**2
        s = unit * g / (np.sqrt(v / (1 - beta2**k)) + 1e-8 / unit)
        eta = 0.003 * share * k / 100 * 4 / np.sqrt(1 + k / 100)
        u, last = u + 0.6 * eta * (start - u) - eta * (s + 0.5 * (s - last)), s
        param.grad = torch.from_numpy(g)
        optimizer.step()
        np.testing.assert_allclose(param.detach(), u, rtol=0, atol=1e-12)


@pytest.mark.parametrize("rank", [3, None])
def test_the_bases_find_the_leading_eigenvectors_of_the_gradients(rank):
    def mixing(size):
        axes = torch.linalg.qr(torch.randn(size, size)).Q
        return axes, axes * torch.tensor([16.0, 8, 4] + [1] * (size - 3))

    (left, mix_left), (right, mix_right) = mixing(20), mixing(30)
    param = torch.zeros(20, 30, requires_grad=True)
    optimizer = vh.VRHalpernSOAP([param], role="model", rank=rank)
    for _ in range(300):
        param.grad = mix_left @ torch.randn(20, 30) @ mix_right.T
        optimizer.step()
    for side, axes in ("left", left), ("right", right):
        assert ((optimizer.state[param][f"{side}_basis"][:, :3] * axes[:, :3]).sum(0).abs() > 0.95).all()


@pytest.mark.parametrize("kernel", [run_foreach, run_fused])
def test_the_fast_kernels_follow_the_plain_rule(kernel):
    scalars = Scalars(step=0.1, eps=1e-3, beta2=0.9, renewal=0.4, pull=0.2, follow=0.3, shrink=0.95)
    *vectors, gradient = ([torch.rand(shape, dtype=torch.float64) for shape in ((7, 5), (3,))] for _ in range(5))
    plain = copy.deepcopy(vectors)
    kernel(Operands(*vectors), gradient, scalars)
    for tensors in zip(*plain, gradient):
        plain_rule(*tensors, scalars)
    torch.testing.assert_close(vectors, plain, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "schedule", [lambda o: OneCycleLR(o, 0.05, total_steps=20), lambda o: LambdaLR(o, lambda step: step / 20)]
)
def test_dual_variables_are_trained_as_by_adamw(schedule):
    def train(kind, **options):
        loop = Loop("VRHalpernSOAP")
        loop.model.idle = torch.nn.Parameter(torch.ones(2, 2).double())
        optimizer = kind(loop.model.parameters(), 0.05, betas=(0.8, 0.9), weight_decay=0.1, **options)
        scheduler = schedule(optimizer)
        for step in range(19):
            optimizer.zero_grad()
            loop.backward(slice(step, step + 5))
            if step % 3 == 1:
                loop.model.idle.square().sum().backward()
            optimizer.step()
            scheduler.step()
        return flat(loop.model)

    ours = train(vh.VRHalpernSOAP, role="dual")
    torch.testing.assert_close(ours, train(torch.optim.AdamW), rtol=0, atol=1e-12)
    assert (ours[4:] - flat(network())).abs().max() > 0.1

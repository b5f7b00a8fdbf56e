"""Properties of the drop-in optimizers, over random groupings, starts, and sequences of what users do."""

import copy
import io
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import assert_same
from torch import nn

import torch_vrhalpern as vh

SHAPES = [(24, 32), (24,), (24, 32), (32, 24), (5, 24), (5,), (6, 2, 3, 3), (20, 20)]
ZERO, NEW_HEAD = 3, 4


def starts(is_trained):
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    tensors = [0.1 * draw(*shape) for shape in SHAPES]
    for number in (0, 2, 7) if is_trained else ():
        tensors[number] += 0.2 * draw(SHAPES[number][0], 2) @ draw(2, SHAPES[number][1])
    tensors[ZERO].zero_()
    return tensors


def path(role, is_trained, groups, waits, zeros=False, steps=45):
    """Each tensor after its own first steps, on a noisy quadratic. Until it begins it is frozen, or has a zero loss."""
    params = [nn.Parameter(each) for each in starts(is_trained)]
    optimizer = vh.VRHalpernSOAP([{"params": [params[number] for number in group]} for group in groups], role=role)
    noises = [torch.Generator().manual_seed(number) for number in range(len(params))]
    for step in range(steps + max(waits)):
        for param, wait, noise in zip(params, waits, noises):
            param.grad = torch.zeros_like(param) if zeros and step < wait else None
            if wait <= step < wait + steps:
                param.grad = param.detach() + 1e-3 * torch.randn(param.shape, generator=noise, dtype=param.dtype)
        optimizer.step()
    states = [optimizer.state[param] for param in params]
    return [
        (param.detach(), state["average"], state["clock"], state.get("brake")) for param, state in zip(params, states)
    ]


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
@pytest.mark.parametrize("is_trained", [False, True])
def test_a_tensors_steps_depend_neither_on_its_group_nor_on_when_it_begins(role, is_trained):
    numbers = range(len(SHAPES))
    expected = path(role, is_trained, [numbers], [0] * len(SHAPES))
    assert [clock > 30_000 for _, _, clock, _ in expected] == [is_trained and n in (0, 1, 2, 5, 7) for n in numbers]
    for seed in range(4):
        rng = random.Random(seed)
        order, cuts = rng.sample(numbers, len(numbers)), sorted(rng.sample(numbers[1:], rng.randrange(5)))
        groups = [order[start:end] for start, end in zip([0, *cuts], [*cuts, None])]
        found = path(role, is_trained, groups, [rng.choice([0, 1, 7, 30]) for _ in numbers], zeros=seed % 2)
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7)


DROP_INS = {
    "Adam": lambda params: torch.optim.Adam(params, 1e-2),
    "SOAP, model": lambda params: vh.VRHalpernSOAP(params, role="model"),
    "SOAP, generator": lambda params: vh.VRHalpernSOAP(params, role="generator"),
    "SOAP, critic": lambda params: vh.VRHalpernSOAP(params, role="critic"),
    "VRHalpernAdam": lambda params: vh.VRHalpernAdam(params, 1e-2, variance_reduction=False),
    "OptimisticAdam": lambda params: vh.OptimisticAdam(params, 1e-2),
}


class User:
    """Each habit checks what it should keep, and every step what the habits so far should."""

    def __init__(self, build, rng):
        self.model = nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1))
        self.build, self.rng, self.x = build, rng, torch.randn(64, 6)
        self.groups = [["4.weight", "4.bias"], ["2.weight", "0.bias"]]
        self.optimizer, self.masks, self.bound = self.built(), {}, None

    def built(self):
        return self.build([{"params": [(n, self.model.get_parameter(n)) for n in names]} for names in self.groups])

    def loss(self):
        x = self.x.to(self.model[0].weight.dtype)
        return (self.model(x)[:, 0] - x[:, 0].tanh()).square().mean()

    def train(self, steps=5):
        held = {name for names in self.groups for name in names}
        still = {n: p.detach().clone() for n, p in self.model.named_parameters() if not (p.requires_grad and n in held)}
        for _ in range(steps):
            self.model.zero_grad()
            self.loss().backward()
            nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
            self.optimizer.step()
            self.constrain()
        assert_same({name: self.model.get_parameter(name).detach() for name in still}, still)

    @torch.no_grad()
    def constrain(self):
        for name, mask in self.masks.items():
            self.model.get_parameter(name).mul_(mask)
        if self.bound:
            self.model[4].weight.clamp_(-self.bound, self.bound)

    def freeze(self):
        self.model[self.rng.choice([0, 2])].requires_grad_(False)

    def unfreeze(self):
        self.model.requires_grad_(True)

    def regroup(self):
        if len(self.groups) == 2:
            self.groups.append(["0.weight", "2.bias"])
            self.optimizer.add_param_group({"params": [(n, self.model.get_parameter(n)) for n in self.groups[2]]})

    def mask(self):
        name = self.rng.choice(["0.weight", "2.weight"])
        self.masks.setdefault(name, torch.rand(self.model.get_parameter(name).shape) < 0.7)
        self.constrain()

    def clip(self):
        self.bound = 0.2
        self.constrain()

    def move(self):
        loss = self.loss().item()
        self.model.to(torch.float32 if self.model[0].weight.dtype == torch.float64 else torch.float64)
        if type(self.optimizer) is torch.optim.Adam:  # whose state follows only through a state dict
            self.optimizer.load_state_dict(self.optimizer.state_dict())
        self.train(1)
        assert self.loss().item() < loss + 0.1

    def save_and_load(self):
        """Into a new optimizer, whose groups list their parameters in another order unless it is torch's."""
        self.train(1)
        twin, file = copy.copy(self), io.BytesIO()
        twin.model = copy.deepcopy(self.model)
        if type(self.optimizer) is not torch.optim.Adam:
            twin.groups = [names[::-1] for names in self.groups]
        twin.optimizer = twin.built()
        torch.save(self.optimizer.state_dict(), file)
        twin.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        self.train(2), twin.train(2)
        assert twin.loss().item() == pytest.approx(
            self.loss().item(), abs=1e-5 if not (self.masks or self.bound) else 0.02
        )
        vars(self).update(vars(twin))

    def evaluate(self):
        before, loss = copy.deepcopy(self.model.state_dict()), self.loss().item()
        getattr(self.optimizer, "eval", int)()
        assert not any(self.model.get_parameter(name)[~mask].any() for name, mask in self.masks.items())
        assert self.loss().item() < loss + 0.1
        getattr(self.optimizer, "train", int)()
        assert_same(self.model.state_dict(), before)


@pytest.mark.parametrize("name", DROP_INS)
@pytest.mark.parametrize("seed", range(6))
def test_random_habits(name, seed):
    torch.manual_seed(seed)
    user = User(DROP_INS[name], rng := random.Random(seed))
    habits = ["freeze", "unfreeze", "regroup", "mask", "clip", "move", "save_and_load", "evaluate"]
    first = user.loss().item()
    for habit in [*rng.choices(habits, k=24), "unfreeze", "regroup"]:
        getattr(user, habit)()
        user.train(rng.choice([0, 1, 8]))
    user.train(100)
    user.evaluate()
    assert user.loss().item() < first / 4


def test_threads_know_nothing_of_each_other():
    def train(_):
        weights = [nn.Parameter(torch.ones(8)) for _ in range(20)]
        for _ in range(15):
            optimizer = vh.VRHalpernAdam(weights, variance_reduction=True, seed=0)
            for _ in range(5):
                optimizer.step(lambda: torch.stack(weights).square().sum().backward())
        return torch.stack(weights).detach()

    with ThreadPoolExecutor(2) as pool:
        assert_same(list(pool.map(train, range(2))), 2 * [train(0)])

"""`AdversarialGame`: its attacks against their formulas, its memory, and what `diagnose` makes of its checks."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, kl_div
from torch.utils.data import DataLoader, TensorDataset

import torch_vrhalpern as vh
from torch_vrhalpern.game import _adversarial
from torch_vrhalpern.game._robustness import RobustnessCheck
from torch_vrhalpern.game._shifts import random_view
from torch_vrhalpern.recipes import audit, load_data
from torch_vrhalpern.recipes._run import plots


def network(outputs=3):
    return nn.Sequential(nn.Flatten(), nn.Linear(16, 8), nn.Tanh(), nn.Linear(8, outputs))


def batch(size=12):
    return 0.4 + 0.2 * torch.rand(size, 1, 4, 4), torch.arange(size) % 3


def trained_at(game, x, y, seed=0):
    """The inputs of the training pass, and the noise from -1 to 1 that this seed gives."""
    seen = []
    hook = game.model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].detach()))
    torch.manual_seed(seed)
    game.losses((x, y))
    hook.remove()
    torch.manual_seed(seed)
    return seen[-1], torch.empty_like(x).uniform_(-1, 1)


def uphill(model, x, y):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(cross_entropy(model(x), y), x)[0].sign()


def test_the_attacker_takes_the_printed_halpern_step_and_knows_each_sample_in_any_order():
    game, (x, y) = vh.AdversarialGame(network(), 0.1, num_samples=12, pull=0.3), batch()
    first, noise = trained_at(game, x, y)
    torch.testing.assert_close(first, x + 0.1 * noise + 0.1 * uphill(game.model, x + 0.1 * noise, y))
    order = torch.randperm(12)
    x, y, stored = x[order], y[order], (first - x).clamp(-0.1, 0.1)[order]
    stored = (stored * 1270).round() / 1270  # a byte for each
    second, noise = trained_at(game, x, y, seed=1)
    start = 0.3 * 0.1 * noise + 0.7 * stored
    torch.testing.assert_close(second, x + (start + 0.1 * uphill(game.model, x + start, y)).clamp(-0.1, 0.1))


def test_n_fgsm_starts_from_twice_the_noise_and_does_not_project():
    game, (x, y) = vh.AdversarialGame(network(), 0.1, num_samples=12, attack="n-fgsm"), batch()
    attacked, noise = trained_at(game, x, y)
    torch.testing.assert_close(attacked, x + 0.2 * noise + 0.1 * uphill(game.model, x + 0.2 * noise, y))


@pytest.mark.parametrize("why", ["transforms", "size"])
def test_the_attacker_starts_afresh(why, monkeypatch):
    game, (x, y) = vh.AdversarialGame(network(), 0.1, num_samples=12), batch()
    if why == "size":
        monkeypatch.setattr(_adversarial, "MOST_ENTRIES", 12 * 16 - 1)
    trained_at(game, x.flip(3) if why == "transforms" else x, y)
    assert torch.equal(trained_at(game, x, y)[0], trained_at(vh.AdversarialGame(game.model, 0.1), x, y)[0])


@pytest.mark.parametrize("norm", ["linf", "l2"])
@pytest.mark.parametrize("attack", ["halpern", "pgd"])
def test_epsilon_ramps_counts_before_normalisation_and_spares_fixed_columns(norm, attack):
    options = {"norm": norm, "attack": attack, "steps": 3, "ramp": 4, "std": [2.0] * 16, "fixed": [0, 5]}
    game, x, y = vh.AdversarialGame(network(), 0.4, 12, **options), torch.randn(12, 16), batch()[1]
    changes = [2 * (trained_at(game, x, y)[0] - x) for _ in range(5)]
    sizes = [float(change.norm(float("inf") if norm == "linf" else 2, dim=1).max()) for change in changes]
    assert sizes == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.4], rel=1e-4) and not torch.cat(changes)[:, [0, 5]].any()


def test_a_perturbation_moves_with_its_picture():
    x = torch.rand(200, 2, 5, 6)
    view, padded = random_view(x, 1, flip=True), nn.functional.pad(x, [1] * 4, mode="replicate")
    moves = [padded[..., i : i + 5, j : j + 6] for i in range(3) for j in range(3)]
    matches = torch.stack([(view(x) == each).flatten(1).all(1) for each in moves + [move.flip(3) for move in moves]])
    assert (matches.sum(0) == 1).all() and matches.any(1).all() and torch.equal(view(x + 1), view(x) + 1)


def test_the_perturbations_resume_exactly_and_passes_that_only_measure_leave_them_alone():
    data = TensorDataset(*batch(40))

    def run(folder, epochs, **options):
        torch.manual_seed(0)
        game = vh.AdversarialGame(network(), 0.1, len(data), ramp=8, shift=1)
        optimizer, loader = vh.VRHalpernSOAP(game.param_groups()), DataLoader(data, 8, shuffle=True)
        vh.fit(game, optimizer, loader, epochs, folder, resume=True, progress=False, **options)
        return game.state_dict()

    run("broken", 2, residual_every=1)
    whole = run("whole", 4, residual_every=0)
    torch.testing.assert_close(run("broken", 4, residual_every=1), whole, rtol=0, atol=0)
    assert whole["perturbations._extra_state"]["bytes"].shape == (40, 16)


@pytest.mark.parametrize(("outputs", "ending"), [(1, nn.Sigmoid()), (3, nn.Softmax(1))])
def test_probabilities_give_the_loss_of_their_logits(outputs, ending):
    model, (x, y) = network(outputs), batch()
    y = y if outputs == 3 else (y > 0).float()[:, None]
    losses = []
    for each in model, nn.Sequential(model, ending):
        torch.manual_seed(0)
        losses.append(vh.AdversarialGame(each, 0.1).losses((x, y))["classifier"])
    torch.testing.assert_close(*losses)


def test_trades_is_the_clean_loss_plus_the_divergence_under_its_attack():
    game, (x, y) = vh.AdversarialGame(network(), 0.1, attack="pgd", steps=10, loss="trades", trades_weight=3.0), batch()
    torch.manual_seed(0)
    losses = game.losses((x, y))["classifier"]
    torch.manual_seed(0)
    attacked = game.attacked(x, y)

    def divergence(other):
        return kl_div(game.model(other).log_softmax(1), game.model(x).softmax(1), reduction="none").sum(1)

    torch.testing.assert_close(losses, cross_entropy(game.model(x), y, reduction="none") + 3 * divergence(attacked))
    by_chance = x + 0.1 * torch.randn_like(x).sign()
    assert (attacked - x).abs().max() <= 0.1 + 1e-6 and divergence(attacked).mean() > 3 * divergence(by_chance).mean()


def test_weight_perturbation_takes_the_gradient_at_the_worse_weights():
    game, (x, y) = vh.AdversarialGame(network(), 0.0, awp=0.05), batch()
    worse = copy.deepcopy(game.model)
    before = cross_entropy(worse(x), y)
    before.backward()
    for weight in worse.parameters():
        if weight.dim() > 1:
            weight.data += 0.05 * weight.data.norm() * weight.grad / weight.grad.norm()
    after = cross_entropy(worse(x), y)
    assert after > before
    expected = torch.autograd.grad(after, list(worse.parameters()))
    torch.testing.assert_close(list(game.operator((x, y)).values()), list(expected))


def test_in_a_loop_of_ones_own_it_makes_a_model_robust_and_its_check_agrees_with_the_audit():
    data = load_data("digits")
    training, held_out = (data.inputs[:1400], data.labels[:1400]), (data.inputs[1400:], data.labels[1400:])
    robust = {}
    for epsilon in 0.0, 0.15:
        model = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
        game = vh.AdversarialGame(model, epsilon, num_samples=1400)
        optimizer = vh.VRHalpernSOAP(model.parameters(), role="model")
        for _ in range(12):
            for each in DataLoader(TensorDataset(*training), 64, shuffle=True):
                optimizer.zero_grad()
                game.losses(each)["classifier"].mean().backward()
                optimizer.step()
        robust[epsilon] = audit(model, held_out, 0.15, steps=5).robust
    assert robust[0.15] > robust[0.0] + 0.2
    assert 0 <= game.check(training, held_out).robust - robust[0.15] < 0.08


def test_a_check_sees_a_model_that_defeats_one_step_and_not_several():
    class Ridge(nn.Module):
        """It errs only on a narrow ridge inside the ball, which one long step jumps over."""

        def __init__(self):
            super().__init__()
            self.width = nn.Parameter(torch.tensor(0.2))

        def forward(self, x):
            return (x.abs() - 0.5).abs() - self.width

    samples, game = (torch.zeros(200, 1), torch.ones(200)), vh.AdversarialGame(Ridge(), 1.0)
    assert game.check(samples, samples).has_weak_attack()
    game.steps = 7
    assert not game.check(samples, samples).has_weak_attack()


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({}, None),
        ({"training_robust": 0.02, "robust": 0.02, "under_training_attack": 0.9}, "weak attack"),
        ({"training_robust": 0.8, "training_robust_loss": 0.6, "under_training_attack": 0.85}, "robust overfitting"),
        ({"clean": 0.13, "robust": 0.12, "training_robust": 0.1, "under_training_attack": 0.1}, "at chance"),
    ],
)
def test_diagnose_names_the_sickness_also_after_a_resume(changes, fault):
    check = RobustnessCheck(0.7, 0.4, 1.6, 0.45, 1.5, 0.5, 0.12, 128)._replace(**changes)
    optimizer = torch.optim.SGD(network().parameters(), 0.1)
    with vh.TensorBoardLogger("log", optimizer) as logger:
        logger.robustness(check, 7)
        state = logger.state_dict()
    with vh.TensorBoardLogger("log", optimizer) as resumed:
        resumed.load_state_dict(state)
    assert logger.diagnose().fault == resumed.diagnose().fault == fault
    assert plots.logged("log")("robustness/held_out_robust") == ([7], [pytest.approx(check.robust)])


def test_pictures_in_other_units_and_grey_levels_as_epsilon_are_refused():
    x, y = batch()
    with pytest.raises(ValueError, match="mean= and std="):
        vh.AdversarialGame(network(), 0.1).losses((9 * x - 4, y))
    with pytest.raises(ValueError, match="8/255"):
        vh.AdversarialGame(network(), 8).losses((x, y))

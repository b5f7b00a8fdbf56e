"""Optimizers, samplers, loggers and checkpoints of `fit` that a release has saved open whole, and go on."""

import pickle
import shutil

import pytest
import torch
from helpers import OPTIMIZERS, Duel, assert_same, curves, flat, loader_of, make, network
from stored_helpers import (
    FIXTURES,
    FOLDERS,
    constrained,
    fitted,
    logged,
    loop_for,
    network_with_a_column,
    soap_loop,
    without_upgrade,
)

import torch_vrhalpern as vh
from torch_vrhalpern.optim._core.upgrades import OPTIMIZER
from torch_vrhalpern.recipes import load_model
from torch_vrhalpern.training import _checkpoint
from torch_vrhalpern.training._curves import logger

every_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
from_format_3 = pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
ROLES = ["generator", "critic", "model"]


def stored(path):
    return torch.load(FIXTURES / path, weights_only=True)


def saved_optimizers():
    """Each optimizer with each folder that was written since it exists. It must be in the newest."""
    for folder in FOLDERS:
        saved = stored(folder / "states.pt")
        for name in OPTIMIZERS:
            if name in saved or folder == FOLDERS[-1]:
                yield pytest.param(folder, name, id=f"{folder.name}-{name}")


def assert_goes_on(after, later, before, is_soap=True):
    """SOAP's pull and the timing of its renewals are not those of earlier releases, so it need only move alike."""
    assert (after - later).norm() <= (0.15 * (later - before).norm() if is_soap else 1e-9)


def has_plain_units(state):
    group = state["param_groups"][0]
    return group["progress"]["method"] == "VRHalpernSOAP" and "size" not in state["state"][0]


@pytest.mark.parametrize(("folder", "name"), list(saved_optimizers()))
def test_optimizer_state(folder, name):
    saved, loop = stored(folder / "states.pt")[name], loop_for(name)
    loop.model.load_state_dict(saved["model"])
    loop.optimizer.load_state_dict(saved["optimizer"])
    loaded = loop.optimizer.state_dict()
    for key, state in saved["optimizer"]["state"].items():
        if "left_basis" in state and "estimate" in state and not state["estimate"].any():
            del state["estimate"]  # which format 3 of the optimizers does not keep
        if "direction" in state and folder != FOLDERS[-1]:  # which format 4 keeps without the tensor's unit
            own = loaded["state"][key]
            torch.testing.assert_close(own["direction"] * own["pace"] * own["size"], state.pop("direction"))
        assert_same({entry: loaded["state"][key][entry] for entry in state}, state)
    for option in "lr", "betas", "eps", "weight_decay", "maximize", "rank", "optimism":
        assert loaded["param_groups"][0].get(option) == saved["optimizer"]["param_groups"][0].get(option)
    before, after = flat(loop.model), flat(loop.run().model)
    if has_plain_units(saved["optimizer"]):  # which are young enough to get today's warm-up
        assert 0 < (after - before).norm() < (saved["later"] - before).norm()
    else:
        assert_goes_on(after, saved["later"], before, "SOAP" in name and folder != FOLDERS[-1])


@from_format_3
def test_an_optimizer_state_saved_in_eval_mode(folder):
    states, loop = stored(folder / "states.pt"), loop_for("VRHalpernSOAP")
    model, optimizer = states["in eval mode"]
    loop.model.load_state_dict(model)
    loop.optimizer.load_state_dict(optimizer)
    loop.optimizer.train()
    assert_same(loop.model.state_dict(), states["VRHalpernSOAP"]["model"])
    before = flat(loop.model)
    assert_goes_on(flat(loop.run().model), states["VRHalpernSOAP"]["later"], before)


@pytest.mark.parametrize("folder", ["format-2", "format-4"])
@pytest.mark.parametrize("role", ROLES)
def test_a_state_in_plain_units_takes_the_steps_that_its_release_took(folder, role):
    """It is of step 150. The weight of N x 1 has lost its bases, so its step has another direction."""
    saved, model = stored(f"{folder}/plain-units.pt")[role], network_with_a_column()
    loop = soap_loop(model, vh.VRHalpernSOAP(model.parameters(), role=role))
    model.load_state_dict(saved["model"])
    loop.optimizer.load_state_dict(saved["optimizer"])
    after = loop.run(1).model.state_dict()
    for name, start in saved["model"].items():
        move, theirs = after[name] - start, saved["next"][name] - start
        assert (move.norm() < 2 * theirs.norm()) if name == "3.weight" else (move - theirs).norm() < 0.1 * theirs.norm()
    loop.run(30)  # past the steps at which a tensor's size may grow
    assert [state["pace"] * state["size"] for state in loop.optimizer.state.values()] == pytest.approx([1] * 8, abs=0.1)


@pytest.mark.parametrize("role", ROLES)
def test_a_state_with_the_defaults_of_format_2_goes_on_as_its_release_did(role):
    saved, model = stored("format-3/soap.pt")[role], network()
    optimizer = vh.VRHalpernSOAP(model.parameters(), role=role)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    before = flat(model)
    assert_goes_on(flat(soap_loop(model, optimizer).run(25).model), saved["later"], before)


@pytest.mark.parametrize("folder", ["format-3", "format-5"])
def test_an_optimizer_that_was_pickled_whole_goes_on_as_its_release_did(folder):
    model, optimizer, later = pickle.loads((FIXTURES / folder / "soap.pickle").read_bytes())
    before = flat(model)
    assert_goes_on(flat(soap_loop(model, optimizer).run(25).model), later, before)
    added = torch.ones(2, requires_grad=True)
    optimizer.add_param_group({"params": [("added", added) if "param_names" in optimizer.param_groups[0] else added]})


@pytest.mark.parametrize("folder", ["format-2", "format-4"])
def test_every_optimizer_that_was_pickled_whole_takes_its_next_step(folder):
    pickles = pickle.loads((FIXTURES / folder / "optimizers.pickle").read_bytes())
    for name, (content, inputs, expected) in pickles.items():
        model, optimizer = pickle.loads(content)
        start = model.weight.detach().clone()

        def closure(model=model, optimizer=optimizer, inputs=inputs):
            optimizer.zero_grad()
            loss = (model(inputs) - 1).square().mean()
            loss.backward()
            return loss

        optimizer.step(closure, closure)
        if (folder, name) == ("format-2", "VRHalpernSOAP"):  # whose step 8 now has the warm-up
            torch.testing.assert_close(model.weight - start, 0.08 * (expected - start), rtol=0.2, atol=0)
        else:
            assert_goes_on(model.weight, expected, start, "SOAP" in name)
    assert len(pickles) == 11


def test_multipliers_go_on_as_their_release_did():
    shutil.copytree(FIXTURES / "format-4/constrained", "run")
    torch.testing.assert_close(constrained("run", 3), torch.load("run/later.pt"), rtol=0, atol=1e-9)


@every_format
def test_sampler_state(folder):
    saved, sampler = stored(folder / "states.pt")["sampler"], vh.FreshSampler(20)
    sampler.load_state_dict(saved["state"])
    assert list(sampler) == saved["later"]


@every_format
def test_checkpoint_with_its_logger_state(folder):
    shutil.copytree(folder / "fit", "run")
    torch.testing.assert_close(fitted("run", 3), stored(folder / "states.pt")["fit"], rtol=0, atol=1e-9)


def test_a_checkpoint_that_has_its_average_only_in_the_optimizer():
    run = FIXTURES / "format-3/fit-soap"
    assert "average" not in stored(run / "checkpoint.pt")
    assert_same(dict(load_model(run, Duel()).state_dict()), stored(run / "average.pt"))


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("name", ["VRHalpernSOAP", "OptimisticAdam"])
def test_a_checkpoints_players_are_matched_by_name(name, apart):
    def run(folder, epochs, order):
        torch.manual_seed(0)
        game = Duel()
        groups = game.param_groups()[::order]
        optimizers = [make(name, [group]) for group in groups] if apart else make(name, groups)
        vh.fit(game, optimizers, loader_of(), epochs, folder, resume=True, progress=False)
        each = optimizers if apart else [optimizers]
        assert all(optimizer.steps == 4 for optimizer in each)
        states = {param: state for optimizer in each for param, state in optimizer.state.items()}
        return [states[param] for param in game.parameters()]

    assert_same(run("run", 1, order=1), run("run", 1, order=-1))


@from_format_3
def test_logger_state(folder):
    resumed = logged(72, 150, stored(folder / "logger.pt"))
    torch.testing.assert_close(*(state["game"]["players"][0][1] for state in (resumed, logged(0, 150))))


def test_a_logger_state_of_format_1_keeps_its_step():
    logged(72, 150, {"format": 1, "mark": "old", "sizes": {}, "steps": 72, "logged": (69, False)})
    steps = {tag: [step for step, _ in points] for tag, points in curves("run").items()}
    assert steps["residual/estimate"][0] == 79 and steps["residual/denoised"] == [100, 150]


NEEDED_BY = [
    (OPTIMIZER, 2, lambda: test_a_state_in_plain_units_takes_the_steps_that_its_release_took("format-2", "critic")),
    (OPTIMIZER, 3, lambda: test_a_state_with_the_defaults_of_format_2_goes_on_as_its_release_did("critic")),
    (OPTIMIZER, 3, lambda: test_an_optimizer_that_was_pickled_whole_goes_on_as_its_release_did("format-3")),
    (OPTIMIZER, 4, lambda: test_optimizer_state(FOLDERS[2], "VRHalpernCurvature")),
    (OPTIMIZER, 4, lambda: test_a_state_in_plain_units_takes_the_steps_that_its_release_took("format-4", "critic")),
    (OPTIMIZER, 4, lambda: test_every_optimizer_that_was_pickled_whole_takes_its_next_step("format-4")),
    (OPTIMIZER, 4, test_multipliers_go_on_as_their_release_did),
    (_checkpoint._FORMAT, 2, lambda: test_checkpoint_with_its_logger_state(FOLDERS[0])),
    (_checkpoint._FORMAT, 2, test_a_checkpoint_that_has_its_average_only_in_the_optimizer),
    (logger._STATE, 2, test_a_logger_state_of_format_1_keeps_its_step),
]


@pytest.mark.parametrize(("kind", "version", "test"), NEEDED_BY)
def test_each_test_fails_without_its_upgrade(kind, version, test):
    with (
        without_upgrade(kind, version),
        pytest.raises((AssertionError, KeyError, TypeError, vh.CheckpointError, ValueError)),
    ):
        test()

"""The running average reaches the file, and survives what is done to a trained model."""

import gc
import io

import pytest
import torch
from helpers import Loop, assert_same, flat, make, network
from torch import nn
from torch.nn.utils import parametrizations, parametrize

with_an_average = pytest.mark.parametrize("name", ["VRHalpernSOAP", "VRHalpernAdam"])


def average_of(loop):
    with loop.optimizer.averaged():
        return flat(loop.model)


@pytest.mark.parametrize("name", ["VRHalpernSOAP", "VRHalpernAdam", "VRHalpernAdam-average"])
def test_eval_and_train_may_be_called_twice_and_change_no_result(name):
    loop = Loop(name)
    loop.optimizer.eval()  # before any step
    loop.optimizer.train()
    average = average_of(loop.run(30))
    for _ in range(2):
        loop.optimizer.eval()
        assert_same((flat(loop.model), average_of(loop)), (average, average))
    for _ in range(2):
        loop.optimizer.train()
    assert_same(loop.run().snapshot(), Loop(name).run(42).snapshot())


@with_an_average
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_a_state_saved_in_eval_mode_resumes(name, dtype):
    first, second, unbroken = (Loop(name, network(dtype=dtype)) for _ in range(3))
    first.run(30).optimizer.eval()
    torch.save(first.snapshot(), "saved.pt")
    model, state = torch.load("saved.pt", weights_only=True)
    second.model.load_state_dict(model)
    second.optimizer.load_state_dict(state)
    assert_same(flat(second.model), average_of(unbroken.run(30)))
    with pytest.raises(RuntimeError, match=r"call optimizer.train\(\)"):
        second.step()
    second.optimizer.train()
    assert_same(second.run().snapshot(), unbroken.run().snapshot())


@with_an_average
def test_weights_loaded_in_eval_mode_stay(name):
    loop, other = Loop(name).run(30), Loop(name).run(3).model
    loop.optimizer.eval()
    loop.model.load_state_dict(other.state_dict())
    loop.optimizer.train()
    assert_same((flat(loop.model), average_of(loop)), (flat(other), flat(other)))


def test_a_program_exported_in_eval_mode_holds_the_average():
    loop = Loop("VRHalpernSOAP").run(30)
    with loop.optimizer.averaged():
        wanted = loop.model(loop.x)
    assert not torch.allclose(loop.model(loop.x), wanted)
    loop.optimizer.eval()
    torch.export.save(torch.export.export(loop.model, (loop.x,)), file := io.BytesIO())
    loop.optimizer.train()
    torch.testing.assert_close(torch.export.load(io.BytesIO(file.getvalue())).module()(loop.x), wanted)


@with_an_average
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_the_average_survives_a_cast_and_training_goes_on(name, dtype):
    wide = nn.Linear(5, 1000), nn.Linear(1000, 5)  # large enough to be watched through a signature
    loop = Loop(name, network(*wide, dtype=torch.float32), lr=5e-3).run(30)
    average, iterate = average_of(loop), flat(loop.model)
    loop.model.to(dtype)
    assert_same(average_of(loop), average.to(dtype).double())
    loop.x, loop.y = loop.x.to(dtype), loop.y.to(dtype)
    loop.optimizer.param_groups[0]["lr"] = 1e-9
    later = average_of(loop.run(1))
    assert not torch.equal(later, flat(loop.model)) and (later - average).norm() < (iterate - average).norm()


WEIGHT_NORMS = {
    "parametrized": (parametrizations.weight_norm, lambda layer: parametrize.remove_parametrizations(layer, "weight")),
    "hooked": (nn.utils.weight_norm, nn.utils.remove_weight_norm),
}


@pytest.mark.filterwarnings("ignore:`torch.nn.utils.weight_norm` is deprecated")
@pytest.mark.parametrize("kind", WEIGHT_NORMS)
@pytest.mark.parametrize("eval_first", [True, False])
def test_weight_norm_is_removed_after_eval_or_the_user_is_told(kind, eval_first, monkeypatch):
    monkeypatch.delattr(gc, "get_referrers")
    model, (add, remove) = network(), WEIGHT_NORMS[kind]
    add(model[0])
    loop = Loop("VRHalpernSOAP", model).run(30)
    network()  # other layers of that shape are no sign of it
    with loop.optimizer.averaged():
        wanted = model(loop.x).detach()
    if eval_first:
        loop.optimizer.eval()
        remove(model[0])
        torch.testing.assert_close(model(loop.x), wanted)
    else:
        remove(model[0])
        with pytest.warns(UserWarning, match="before you change the model or remove its weight norm"):
            loop.optimizer.eval()


def swap_two_entries(weight):
    weight[3, [5, 70]] = weight[3, [70, 5]]


@with_an_average
@pytest.mark.parametrize(
    "edit",
    [swap_two_entries, lambda w: w[7, 9].mul_(1.01), lambda w: w.copy_(w.roll(1, 0)), lambda w: w[2].neg_()],
)
def test_a_small_edit_of_a_large_matrix_is_seen(name, edit):
    weight = nn.Parameter(torch.randn(100, 100))
    optimizer = make(name, [weight])
    for _ in range(5):
        optimizer.step(lambda: weight.square().sum().backward())
    edit(weight.data)
    edited = weight.detach().clone()
    with optimizer.averaged():
        assert torch.equal(weight, edited)

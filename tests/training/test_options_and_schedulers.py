"""fit() with schedulers that count batches, and a resume with other options."""

import contextlib
from unittest import mock

import pytest
import torch
from game_helpers import Regression, batches
from torch.optim import lr_scheduler

import torch_vrhalpern as vh
from torch_vrhalpern._runtime import ranks


def rates(schedule, epochs=3, lr=0.01, by_hand=None, **options):
    """The lr before each step: from fit(), or from a loop that steps the scheduler after each batch or epoch."""
    game, seen = Regression(), []
    optimizer = torch.optim.SGD(game.param_groups(), lr, momentum=0.1)
    optimizer.register_step_pre_hook(lambda *_: seen.append(optimizer.param_groups[0]["lr"]))
    scheduler = schedule(optimizer)
    if by_hand is None:
        vh.fit(game, optimizer, batches(), epochs, scheduler=scheduler, progress=False, **options)
    for step in range(1, 16 * epochs + 1) if by_hand else ():
        optimizer.step()
        if by_hand == "step" or step % 16 == 0:
            scheduler.step()
    return seen


@pytest.mark.parametrize(
    ("schedule", "interval"),
    [
        (lambda o: lr_scheduler.OneCycleLR(o, 0.01, epochs=3, steps_per_epoch=16), "step"),
        (lambda o: lr_scheduler.OneCycleLR(o, 0.01, total_steps=3), "epoch"),
        (lambda o: lr_scheduler.CyclicLR(o, 0.001, 0.01, 10), "step"),
        (lambda o: lr_scheduler.CosineAnnealingLR(o, 48), "step"),
        (lambda o: lr_scheduler.CosineAnnealingLR(o, 3), "epoch"),
        (lambda o: lr_scheduler.LinearLR(o, total_iters=48), "step"),
        (lambda o: lr_scheduler.StepLR(o, 1), "epoch"),
    ],
)
def test_a_scheduler_is_stepped_as_it_was_built_to_be(schedule, interval):
    assert rates(schedule) == rates(schedule, by_hand=interval)


def test_an_unclear_scheduler_needs_its_interval():
    def warm_up(optimizer):
        return lr_scheduler.LambdaLR(optimizer, lambda step: min(1, (step + 1) / 10))

    assert rates(warm_up, scheduler_interval="step") == rates(warm_up, by_hand="step")
    with pytest.raises(ValueError, match="built for 30 steps, and this run has 3 epochs of 16"):
        rates(lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=30))


def test_options_that_were_changed_hold_after_a_resume_and_no_others():
    def run(epochs, *arguments, **options):
        game = Regression()
        optimizer = vh.VRHalpernSOAP(game.param_groups(), *arguments, role="model", **options)

        def halve(_):
            optimizer.param_groups[0]["eps"] /= 2

        vh.fit(game, optimizer, batches(), epochs, "run", resume=True, on_epoch=halve, progress=False)
        return [optimizer.param_groups[0][name] for name in ("lr", "total_steps", "weight_decay", "eps")]

    assert run(1, 0.03, total_steps=20, eps=1.0) == [0.03, 20, 0, 0.5]
    assert run(2, 0.003, total_steps=100, weight_decay=0.1, eps=1.0) == [0.003, 100, 0.1, 0.25]
    assert run(3, 0.03, eps=1.0) == [0.03, None, 0, 0.125]


@pytest.mark.parametrize(
    "schedule", [lambda o: lr_scheduler.StepLR(o, 1, 0.5), lambda o: lr_scheduler.LambdaLR(o, lambda k: 0.5**k)]
)
def test_a_schedule_goes_on_from_a_new_lr(schedule):
    rates(schedule, 2, log_dir="run")
    later = rates(schedule, 4, lr=0.001, log_dir="run", resume=True)
    assert later == pytest.approx(16 * [0.001 / 4] + 16 * [0.001 / 8])


def test_objects_are_sent_on_the_parameters_device():
    on_second_gpu, entered = mock.Mock(device=torch.device("cuda:1")), []
    with (
        mock.patch.object(ranks, "world_size", return_value=2),
        mock.patch("torch.cuda.device", lambda device: entered.append(device) or contextlib.nullcontext()),
        ranks.on_device_of([on_second_gpu]),
    ):
        assert entered == [on_second_gpu.device]

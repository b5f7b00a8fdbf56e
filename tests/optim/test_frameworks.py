"""Under Lightning, Accelerate and the Hugging Face Trainer, a run ends where a plain loop ends."""

import contextlib
import itertools
from datetime import timedelta

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from helpers import flat, network, regression_data
from lightning.pytorch.callbacks import BackboneFinetuning, ModelCheckpoint
from lightning.pytorch.plugins import MixedPrecision
from safetensors.torch import load_file
from torch import nn
from torch.utils.data import DataLoader, SequentialSampler, TensorDataset

import torch_vrhalpern as vh

pytestmark = pytest.mark.filterwarnings("ignore")  # they give advice through warnings
DATA = TensorDataset(*regression_data(48, torch.float32))
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(autouse=True)
def fresh_accelerate(monkeypatch):
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")  # which the Trainer sets
    yield
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()


def soap(params):
    return vh.VRHalpernSOAP(params, 1e-2, role="critic", rank=3)


class Model(lightning.LightningModule):
    def __init__(self, build=soap):
        super().__init__()
        self.backbone, self.head = (net := network(dtype=torch.float32))[:2], net[2]
        self.build = build

    def forward(self, x, y):
        return {"loss": (self.head(self.backbone(x)).float() - y).square().mean()}

    def training_step(self, batch):
        self.log("samples", float(len(batch[0])), on_step=False, on_epoch=True, reduce_fx="sum")
        return self(*batch)["loss"]

    def configure_optimizers(self):
        return self.build([param for param in self.parameters() if param.requires_grad])


def plain_loop(parts, clip, dtype, build=soap):
    model = Model()
    optimizer, scaler = build(model.parameters()), torch.amp.GradScaler("cpu", enabled=dtype == torch.float16)
    for number, batch in enumerate(4 * list(DataLoader(DATA, 4)), 1):
        with torch.autocast("cpu", dtype) if dtype else contextlib.nullcontext():
            loss = model(*batch)["loss"]
        scaler.scale(loss / parts).backward()
        if number % parts == 0:
            scaler.unscale_(optimizer)
            if clip:
                nn.utils.clip_grad_norm_(model.parameters(), clip)
            scaler.step(optimizer)
            scaler.update()
            optimizer.zero_grad()
    return flat(model)


def under_lightning(parts, clip, dtype, build=soap):
    for epochs, saved in (2, None), (4, "half.ckpt"):
        model, options = Model(build), {"accumulate_grad_batches": parts, "gradient_clip_val": clip}
        if dtype == torch.float16:
            options["plugins"] = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
        elif dtype:
            options["precision"] = "bf16-mixed"
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **QUIET, **options)
        trainer.fit(model, DataLoader(DATA, 4), ckpt_path=saved, weights_only=True)
        trainer.save_checkpoint("half.ckpt")
    assert trainer.callback_metrics["samples"] == len(DATA)
    return flat(model)


def under_accelerate(parts, clip, dtype, before_saving=lambda optimizer: None):
    for resumed in False, True:
        accelerator = Accelerator(
            cpu=True, gradient_accumulation_steps=parts, mixed_precision="bf16" if dtype else "no"
        )
        model = Model()
        model, optimizer, loader = accelerator.prepare(model, soap(model.parameters()), DataLoader(DATA, 4))
        if resumed:
            accelerator.load_state("half")
        optimizer.train()
        for batch in itertools.chain(loader, loader):
            with accelerator.accumulate(model):
                accelerator.backward(model(*batch)["loss"])
                if clip and accelerator.sync_gradients:
                    accelerator.clip_grad_norm_(model.parameters(), clip)
                optimizer.step()
                optimizer.zero_grad()
        before_saving(optimizer)
        accelerator.save_state("half")
    return flat(model)


def under_the_trainer(parts, clip, dtype, kind=Model, **options):
    from transformers import Trainer, TrainingArguments

    rows = [{"x": x, "y": y} for x, y in DATA]

    class InOrder(Trainer):
        def get_train_dataloader(self):
            return self.accelerator.prepare(DataLoader(rows, 4, sampler=SequentialSampler(rows)))

    for epochs in 2, 4:
        model = kind()
        arguments = TrainingArguments(
            "out",
            num_train_epochs=epochs,
            gradient_accumulation_steps=parts,
            max_grad_norm=clip or 0,
            bf16=bool(dtype),
            use_cpu=True,
            lr_scheduler_type="constant",
            save_strategy="epoch",
            report_to=[],
            disable_tqdm=True,
            **options,
        )
        data = {"train_dataset": DATA, "eval_dataset": rows}
        InOrder(model, arguments, **data, optimizers=(soap(model.parameters()), None)).train(epochs == 4)
    return flat(model)


@pytest.mark.parametrize("framework", [under_lightning, under_accelerate, under_the_trainer])
@pytest.mark.parametrize("settings", [(1, None, None), (4, 0.5, None), (2, 0.5, torch.bfloat16)], ids=str)
def test_soap_with_accumulation_clipping_mixed_precision_and_resume(framework, settings):
    torch.testing.assert_close(framework(*settings), plain_loop(*settings), rtol=0, atol=1e-6)


def test_soap_under_lightnings_grad_scaler():
    settings = 2, 0.5, torch.float16
    torch.testing.assert_close(under_lightning(*settings), plain_loop(*settings), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "plain"),
    [
        (vh.VRHalpernAdam, lambda params: vh.VRHalpernAdam(params, variance_reduction=False)),
        (vh.OptimisticAdam, vh.OptimisticAdam),
    ],
)
def test_every_batch_that_lightning_accumulates_counts(build, plain):
    torch.testing.assert_close(under_lightning(4, 0.5, None, build), plain_loop(4, 0.5, None, plain), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        vh.ExtraAdam,
        lambda params: vh.Extragradient(params, 0.1),
        lambda params: vh.VRHalpernAdam(params, average=True),
        lambda params: vh.VRHalpernAdam(params, variance_reduction=True),
    ],
)
def test_a_method_that_cannot_accumulate_refuses(build):
    with pytest.raises(RuntimeError, match="Set accumulate_grad_batches=1"):
        under_lightning(4, None, None, build)


@pytest.mark.parametrize("build", [soap, vh.VRHalpernAdam, vh.ExtraAdam])
def test_closures_that_accelerate_would_skip_are_refused(build):
    accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=4), Model()
    model, optimizer, loader = accelerator.prepare(model, build(model.parameters()), DataLoader(DATA, 4))
    with pytest.raises(RuntimeError, match="gradient accumulation skips most calls"):
        for batch in loader:
            with accelerator.accumulate(model):
                optimizer.step(lambda batch=batch: accelerator.backward(model(*batch)["loss"]))


def test_a_full_closure_may_be_assigned_to_a_wrapper():
    class Manual(Model):
        automatic_optimization = False

        def training_step(self, batch):
            self.optimizers().full_closure = lambda: self.manual_backward(self(*DATA.tensors)["loss"])
            self.optimizers().step(closure=lambda: self.manual_backward(self(*batch)["loss"]))

    def build(params):
        return vh.VRHalpern(params, 0.05, num_samples=48, seed=0)

    lit, model = Manual(build), Model()
    lightning.Trainer(max_epochs=1, accelerator="cpu", **QUIET).fit(lit, DataLoader(DATA, 4))
    optimizer = Accelerator(cpu=True).prepare(build(model.parameters()))
    optimizer.full_closure = lambda: model(*DATA.tensors)["loss"].backward()
    for batch in DataLoader(DATA, 4):
        optimizer.step(lambda batch=batch: model(*batch)["loss"].backward())
    assert torch.equal(flat(lit), flat(model)) and optimizer.optimizer.full_evaluations > 1


@pytest.mark.parametrize("build", [soap, vh.VRHalpernAdam])
def test_backbone_finetuning_resumes(build):
    def run(epochs, saved=None):
        model = Model(build)
        trainer = lightning.Trainer(max_epochs=epochs, callbacks=[BackboneFinetuning(1)], accelerator="cpu", **QUIET)
        trainer.fit(model, DataLoader(DATA, 4), ckpt_path=saved, weights_only=True)
        trainer.save_checkpoint("run.ckpt")
        return trainer.optimizers[0].steps, flat(model.head)

    _, before = run(2)
    steps, after = run(3, "run.ckpt")
    assert steps == 36 and not torch.equal(before, after)


def average_of_a_plain_loop():
    built = []
    plain_loop(1, None, None, lambda params: built.append(soap(params)) or built[0])
    built[0].eval()
    return torch.cat([param.detach().flatten().double() for param in built[0].param_groups[0]["params"]])


def test_the_trainer_evaluates_and_saves_the_average_and_resumes():
    seen = []

    class Watched(Model):
        def forward(self, x, y):
            seen.extend([] if self.training else [flat(self)])
            return super().forward(x, y)

    under_the_trainer(1, None, None, Watched, eval_strategy="epoch", label_names=["y"], prediction_loss_only=True)
    saved = Model()
    saved.load_state_dict(load_file("out/checkpoint-48/model.safetensors"))
    for weights in seen[-1], flat(saved):
        torch.testing.assert_close(weights, average_of_a_plain_loop(), rtol=0, atol=1e-6)


def test_accelerates_wrapper_shows_the_average_and_its_saved_state_resumes():
    under_accelerate(1, None, None, before_saving=lambda optimizer: optimizer.eval())
    saved = Model()
    saved.load_state_dict(load_file("half/model.safetensors"))
    torch.testing.assert_close(flat(saved), average_of_a_plain_loop(), rtol=0, atol=1e-6)


class ShowsAverage(Model):
    """With the hooks of the manual."""

    def on_train_batch_start(self, *_):
        for optimizer in self.trainer.optimizers:
            optimizer.train()

    def on_validation_start(self):
        for optimizer in self.trainer.optimizers:
            optimizer.eval()

    on_train_epoch_end = on_validation_start

    def validation_step(self, batch):
        self.validated = flat(self)


@pytest.mark.parametrize("validates", [True, False])
def test_lightnings_checkpoint_holds_the_average_and_resumes(validates):
    loader, saved = DataLoader(DATA, 4), None
    for epochs in 2, 4:
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **QUIET | {"enable_checkpointing": True})
        trainer.fit(ShowsAverage(), loader, loader if validates else None, ckpt_path=saved, weights_only=True)
        saved = trainer.checkpoint_callback.best_model_path
    lightning.Trainer(accelerator="cpu", **QUIET).validate(model := ShowsAverage(), loader, saved, verbose=False)
    for weights in flat(ShowsAverage.load_from_checkpoint(saved)), model.validated:
        torch.testing.assert_close(weights, average_of_a_plain_loop(), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "when",
    [
        {"every_n_train_steps": 16},
        {"every_n_train_steps": 16, "save_weights_only": True},
        {"train_time_interval": timedelta(0)},
    ],
)
def test_lightnings_checkpoints_by_steps_and_by_time_hold_the_average(when):
    saver = ModelCheckpoint("saved", **when)
    trainer = lightning.Trainer(
        max_epochs=4, accelerator="cpu", callbacks=[saver], **QUIET | {"enable_checkpointing": True}
    )
    trainer.fit(ShowsAverage(), DataLoader(DATA, 4))
    saved = ShowsAverage.load_from_checkpoint(saver.best_model_path)
    torch.testing.assert_close(flat(saved), average_of_a_plain_loop(), rtol=0, atol=1e-6)


def test_a_checkpoint_in_mid_step_leaves_the_run_alone():
    class Saving(ShowsAverage):
        def training_step(self, batch):
            loss = super().training_step(batch)
            self.trainer.save_checkpoint("mid.ckpt")
            return loss

    lightning.Trainer(max_epochs=4, accelerator="cpu", **QUIET).fit(model := Saving(), DataLoader(DATA, 4))
    torch.testing.assert_close(flat(model), average_of_a_plain_loop(), rtol=0, atol=1e-6)


def test_a_step_inside_averaged_is_refused_under_lightning():
    class Manual(Model):
        automatic_optimization = False

        def training_step(self, batch):
            self.manual_backward(self(*batch)["loss"])
            with self.optimizers().averaged():
                self.optimizers().step()

    with pytest.raises(RuntimeError, match="inside averaged"):
        lightning.Trainer(max_epochs=1, accelerator="cpu", **QUIET).fit(Manual(), DataLoader(DATA, 4))

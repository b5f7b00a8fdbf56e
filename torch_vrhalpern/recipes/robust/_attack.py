"""The public PGD attack."""

import warnings

from torch import Tensor, nn

from ..._runtime import checks
from ...game._attacks import ascend, class_numbers, gradient_at, scale_free_log_odds
from ...game._ball import Ball, Fixed, PerChannel, per_channel
from .._audit.target import Target, under_attack

_PROBED = 8  # samples


def pgd(
    model: nn.Module,
    inputs: Tensor,
    labels: Tensor,
    epsilon: float | Tensor,
    *,
    norm: str = "linf",
    steps: int = 10,
    bounds: tuple[float | Tensor, float | Tensor] = (0.0, 1.0),
    mean: PerChannel | None = None,
    std: PerChannel | None = None,
    fixed: Fixed | None = None,
) -> Tensor:
    """Inputs within `epsilon` of the given ones that raise the odds of a wrong class, from a random start.

    The model may return logits of any scale, one logit, or probabilities. It runs in eval mode, and is left as it was.
    One attack can overstate robustness: for a figure to report, use `audit`.

    Args:
        epsilon: in the units that the inputs had before any normalisation by `mean` and `std`. A tensor gives each
            channel or input its own size.
        norm: "linf" or "l2".
        steps: each of length 2.5 epsilon / steps.
        bounds: the range of valid inputs, before that normalisation. Tensors broadcast.
        mean, std: by which the inputs have been normalised: one number, or one for each channel.
        fixed: the numbers of columns that cannot change, or a boolean tensor in the shape of one sample.
    """
    checks.count("steps", steps)
    with under_attack(model, inputs.device) as model:
        inputs, labels = inputs.detach().clone(), class_numbers(labels, len(inputs)).clone()
        ball = Ball.of(inputs.shape[1:], norm, mean, std, bounds, fixed).to(inputs.device)
        if isinstance(epsilon, Tensor) and epsilon.dim():
            checks.non_negative("epsilon", epsilon.min())
            ball.unit, size = ball.unit * per_channel("epsilon", epsilon, 0.0, inputs.shape[1:]).to(ball.unit), 1.0
        else:
            checks.non_negative("epsilon", epsilon)
            size = float(epsilon)
            if std is None and inputs.dim() == 4 and ((ball.low < 0) & ball.low.isfinite()).any():
                warnings.warn(
                    "These pictures seem to be normalised, and epsilon counts in their units, so the attack is smaller "
                    "than epsilon in pixels. Pass mean= and std= in place of bounds=, or give epsilon as a tensor.",
                    stacklevel=2,
                )
        if not ball.holds(inputs, leeway=1e-5):
            raise ValueError(
                f"The inputs lie outside bounds={bounds}. For pictures after normalisation, pass mean= and std=. For "
                "other data, pass its range as bounds=."
            )
        if not len(inputs):
            return inputs
        target = Target(model, inputs[:_PROBED])
        if not target.is_differentiable:
            raise ValueError("The model gives no gradients, and PGD needs them. Use audit, which can do without.")
        first = gradient_at(lambda few: scale_free_log_odds(target.logits(few), labels[:_PROBED]), inputs[:_PROBED])
        if not first.nan_to_num().any():
            warnings.warn("The model's gradient is zero, so PGD cannot attack it. Use audit.", stacklevel=2)
        return ascend(lambda each: scale_free_log_odds(target.logits(each), labels), inputs, ball, size, steps)

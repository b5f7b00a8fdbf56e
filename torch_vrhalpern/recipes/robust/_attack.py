"""The public PGD attack."""

from torch import Tensor, nn

from ..._runtime import checks
from ...game._attacks import ascend, class_numbers, gradient_at, scale_free_log_odds
from ...game._ball import Ball, Fixed, PerChannel, per_channel
from .._audit.searches import Search
from .._audit.target import Target, under_attack

_PROBED = 8  # samples
_QUERIES = 400  # of the random search that stands in where there is no gradient
_MOST_UNATTACKED = 0.05  # of the samples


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
        mean: by which the inputs have been normalised: one number, or one for each channel.
        std: the standard deviation of that normalisation.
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
                raise ValueError(
                    "These pictures seem to be normalised, so the units of epsilon are in doubt. For pixels, "
                    "pass mean= and std= in place of bounds=. For the inputs' own units, add std=1."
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

        def objective(each: Tensor) -> Tensor:
            return scale_free_log_odds(target.logits(each), labels)

        attacked = ascend(objective, inputs, ball, size, steps)
        is_flat = ~gradient_at(objective, attacked).nan_to_num().flatten(1).any(1)
        if size and is_flat.any():  # where the result is mere noise
            found = Search(target, ball, size).by_scores(
                inputs[is_flat], labels[is_flat], 0 * inputs[is_flat], _QUERIES
            )
            attacked[is_flat] = ball.applied(inputs[is_flat], found.changes)
            if (left := int((found.margins <= 0).sum())) > _MOST_UNATTACKED * len(inputs):
                raise ValueError(
                    f"The model's gradient is zero for {left} of the {len(inputs)} samples, so PGD cannot attack them. "
                    "Attack it without the step that hides its gradients, or use audit."
                )
        return attacked

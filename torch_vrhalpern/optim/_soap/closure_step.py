"""The update under a closure: the players may take turns, and the estimate may be corrected by a PAGE pair."""

from collections.abc import Callable

from .._core.step import Commit, Step
from .._parts.estimators.streaming import StreamingPage
from .blocks import blocks_of
from .duals import measure_scales
from .update import Measurements, Momentum, Update, residual


def plan(step: Step, after_first_read: Callable[[], None], alternate: bool, corrections_from: int | None) -> Commit:
    """Plan the players' updates in turn, each at the others' newest weights.

    Without pairs, `corrections_from` is None.
    """
    oracle, space = step.oracle, step.space
    measure_scales(step)
    is_correcting = corrections_from is not None and step.progress.steps >= corrections_from
    estimate = StreamingPage(step, space.params, every=1 if is_correcting else None, adapt=False)
    measured, point, updates = Measurements(oracle), list(space.params), []

    for turn in oracle.turns(alternate):
        estimate.evaluate(turn)
        if turn.span.start == 0:
            after_first_read()
        for block in blocks_of(oracle, turn.span, moving=oracle.has_gradient):
            momentum = None
            if corrections_from is not None:
                momentum = Momentum(estimate.memory(block.group, block.age) if is_correcting else 0.0, from_zero=False)
            updates.append(Update(oracle, measured, block, estimate.value, momentum, ahead=not turn.is_last))
            for index, ahead in zip(block.indices, updates[-1].point):
                point[index] = ahead
        if not turn.is_last:
            estimate.continue_from(point)
    step.report(residual(updates, estimate.norm), exact=False)

    def commit() -> None:
        estimate.commit()
        for update in updates:
            update.apply()

    return commit

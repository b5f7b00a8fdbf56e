"""What a run's curves say about its health. The thresholds come from `benchmarks.gans.curves`."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from ...optim import _STATIONARY, VRHalpernSOAP
from .exact import Trend
from .windows import Watch, Window

FEWEST_WINDOWS = 8  # steps, before which even a healthy GAN has not settled
_UNREST, _LAGGING = 1.5, 3.0  # signals: of a generator that is not at rest, and of a player that cannot keep up
_SOAPS_UNREST = 2.0  # at its defaults, VRHalpernSOAP leaves a signal of up to 1.7 on very small networks
_STRAIGHT, _SMOOTH = 0.6, 0.7  # thresholds on `Window.heading` and `Window.agreement`, beyond what noise gives
_SLOW = 0.1  # the pace of a generator whose lr is too low
_DYING, _DEAD = 0.35, 0.7
_IDLE_STEPS = 200  # of the others, after which a player should have made one


@dataclass(frozen=True)
class Finding:
    """What `TensorBoardLogger.diagnose` found.

    Attributes:
        healthy: False if a fault shows. A run that is too short to tell counts as healthy, and `message` says so.
        message: the cause and the remedy.
        fault: None, or one of "lr too low", "lr too high", "overpowered", "still", "cycling", "collapse",
            "constraint", "stalled" and "not monotone", or in adversarial training "weak attack", "robust overfitting"
            and "at chance".
    """

    healthy: bool
    message: str
    fault: str | None = None

    def __str__(self) -> str:
        return self.message


def _sick(fault: str, message: str) -> Finding:
    return Finding(False, message, fault)


class _Summary:
    """Medians of a player's windows: `now` at the end of the run, and `before` at its middle."""

    def __init__(self, watch: Watch) -> None:
        windows, self.player, self.name = watch.windows, watch.player, repr(watch.player.name)
        span = min(max(3, len(windows) // 4), 20)
        self.now, self.before = _median(windows[-span:]), _median(windows[: len(windows) // 2][-span:])
        self.first = _median(windows[:2])
        self.is_smooth = statistics.fmean(each.agreement for each in windows[-max(span, FEWEST_WINDOWS) :]) > _SMOOTH
        # A run that was at rest, and whose steps a scheduler now shortens, sees a steadier gradient.
        self.is_fading = self.before.signal <= _UNREST and self.now.pace < 0.5 * self.before.pace
        self.is_done = self.now.residual <= 1e-4 * max(window.residual for window in windows)
        self.is_falling = self.is_done or self.now.residual < 0.6 * self.before.residual


def _median(windows: Sequence[Window]) -> Window:
    return Window(*map(statistics.median, zip(*windows)))


def diagnose(watches: Sequence[Watch], rounds: int, exact: Trend | None, tol: float | None) -> Finding:
    """`exact` is the trend of the exact residuals, and `tol` the residual that the run was to reach."""
    for watch in watches:
        name = repr(watch.player.name)
        if not watch.is_finite():
            return _sick("lr too high", f"The weights of {name} are no longer finite. Lower lr, and start again.")
        if watch.steps == 0 and max(other.steps for other in watches) >= _IDLE_STEPS and not _may_begin_late(watch):
            return _sick("still", f"The optimizer of {name} has never stepped. Call its step() in the loop.")
    if finding := _of_exact(watches, exact, tol):
        return finding
    players = [_Summary(watch) for watch in watches if len(watch.windows) >= FEWEST_WINDOWS]
    if not players:
        return Finding(True, f"It is too early to tell: a finding needs 400 steps, and the run has made {rounds}.")
    late = [watch.player.name for watch in watches if _may_begin_late(watch)]
    players = [player for player in players if player.player.name not in late]
    generators = [player for player in players if player.player.role == "generator"]
    critic = next((player for player in players if player.player.role == "critic"), None)
    if len(generators) == 1 and not late:
        finding = _of_gan(generators[0], critic, players)
    else:
        finding = _of_still(players) or _of_game(players)
    return finding or _without_fault(late, exact, tol)


def _may_begin_late(watch: Watch) -> bool:
    """Whether it is a critic that no gradient has reached yet, as in the first phase of a VQGAN."""
    if watch.player.role != "critic" or any(window.gradient for window in watch.windows):
        return False
    return not any(param.grad is not None and bool(param.grad.any()) for param in watch.player.params())


def _of_exact(watches: Sequence[Watch], exact: Trend | None, tol: float | None) -> Finding | None:
    optimizer = watches[0].player.optimizer
    is_met = exact is not None and (exact.is_done if tol is None else exact.last <= tol)
    if is_met and getattr(optimizer, "found_non_monotone", False):
        return _sick("not monotone", _STATIONARY)
    if is_met and exact is not None and tol is not None:
        return Finding(True, f"The run has converged: its exact residual is {exact.last:.1e}.")
    if (stall := getattr(optimizer, "stall", None)) and (stall.cause != "rounding" or tol is not None):
        return _sick("stalled", stall.message)
    if exact is None:
        return None
    fall = f"its exact residual has gone from {exact.largest:.1e} to {exact.last:.1e}."
    if tol is None and (exact.is_done or stall):
        return Finding(True, f"The run has converged: {fall}")
    if getattr(optimizer, "_tunes_itself", False):  # it has no lr to get wrong
        return Finding(True, f"The run has not converged yet: {fall} Give it more passes.")
    if exact.is_done and not exact.is_falling:
        return _without_fault([], exact, tol)
    return None


def _without_fault(late: Sequence[str], exact: Trend | None, tol: float | None) -> Finding:
    if exact is not None and tol is not None:
        where = f"The exact residual is {exact.last:.1e}, above tol={tol:g}"
        if exact.is_falling:
            return Finding(True, f"{where}, and still falling. Train longer.")
        return _sick(
            "stalled",
            f"{where}, and has stopped falling. A constant lr ends at the batches' noise, and any method at rounding. "
            "For a convex loss or a monotone game, use VRHalpern with no lr; for a network, let the lr decay.",
        )
    if late:
        return Finding(
            True,
            f"The curves show no fault, and {late[0]!r} has had no gradient yet. If it should have begun, check that "
            "its optimizer holds its parameters, and that nothing detaches them from its loss.",
        )
    return Finding(True, "The run looks healthy: its curves show no fault. They cannot show how good the result is.")


def _of_still(players: Sequence[_Summary]) -> Finding | None:
    for player in players:
        if player.now.pace > 0 or player.player.role == "multipliers":  # which rest at 0 while their constraints hold
            continue
        if player.first.gradient == 0 == player.now.gradient:
            remedy = "Check that its optimizer holds its parameters, and that nothing detaches them from its loss."
            return _sick("still", f"{player.name} gets no gradient, so it does not move. {remedy}")
        if not player.is_done:
            return _sick("still", f"{player.name} has a gradient, but does not move. Check its lr and its scheduler.")
    return None


def _of_gan(generator: _Summary, critic: _Summary | None, players: Sequence[_Summary]) -> Finding | None:
    now, unrest = generator.now, _of_unrest(generator, critic, players)
    is_dead = now.dead > _DEAD or now.gradient < 1e-4 * generator.first.gradient
    # A generator oscillates before it collapses, which must not be diagnosed as too low an lr.
    is_dying = unrest is not None and now.dead > _DYING and generator.player.momentum <= 0.5
    if generator.first.gradient > 0 and (is_dead or is_dying):
        cause = f"The run has collapsed: many units of {generator.name} are dead or saturated, and get no gradient."
        return _sick("collapse", f"{cause} Its lr is too high: start again with a tenth of it.")
    return _of_still(players) or unrest


def _of_unrest(generator: _Summary, critic: _Summary | None, players: Sequence[_Summary]) -> Finding | None:
    now = generator.now
    if critic is not None and critic.now.signal > _LAGGING and critic.now.pace < now.pace / 4:
        return _overpowered(critic, generator)
    if now.signal <= _UNREST or generator.is_fading:
        return None
    if now.pace >= _SLOW:
        is_soap = isinstance(generator.player.optimizer, VRHalpernSOAP)
        return None if is_soap and now.signal <= _SOAPS_UNREST else _cycling(players, is_gan=True)
    if critic is not None and critic.now.pace > 1.2 * now.pace:
        return _overpowered(generator, critic)
    return _too_slow(generator)


def _of_game(players: Sequence[_Summary]) -> Finding | None:
    for player in players:
        is_pushed = player.now.signal > _LAGGING and player.now.heading > _STRAIGHT and not player.is_falling
        if player.player.role == "multipliers" and is_pushed and player.now.size > 1.1 * player.before.size:
            cause = f"A constraint stays violated: {player.name} keeps growing, and the violation does not shrink."
            remedy = f"Raise the lr of {player.name}, or loosen a constraint that cannot hold."
            return _sick("constraint", f"{cause} {remedy}")
    stuck = [player for player in players if not player.is_falling]
    if len(players) > 1 and any(player.is_smooth and player.now.heading < _STRAIGHT for player in stuck):
        return _cycling(players, is_gan=False)
    for player in stuck:
        if player.now.gradient > 100 * player.first.gradient > 0:
            return _sick("lr too high", f"The gradient of {player.name} has grown a hundredfold. Lower lr.")
        is_held = player.is_fading or player.player.role == "critic"  # whose gradient may balance its pull
        is_as_proved = player.player.has_theorems_lr and player.now.residual < player.before.residual
        if player.now.signal > _LAGGING and player.now.heading > 0.9 and not (is_held or is_as_proved):
            return _too_slow(player)
    return None


def _too_slow(player: _Summary) -> Finding | None:
    if player.player.has_default_lr:  # a steady gradient has another cause then, such as a strategy that is dying out
        return None
    cause = f"The lr is too low: the gradient of {player.name} keeps pointing one way, far above the noise."
    remedy = "Raise every player's lr tenfold."
    if player.player.has_theorems_lr or getattr(player.player.optimizer, "needs_full_pass", False):
        remedy += " Above the lr that lipschitz= gives, the method's theorem may no longer hold."
    return _sick("lr too low", f"{cause} {remedy}")


def _overpowered(weak: _Summary, strong: _Summary) -> Finding:
    cause = f"{strong.name} overpowers {weak.name}, which moves too slowly to follow its gradient."
    return _sick("overpowered", f"{cause} Raise the lr of {weak.name} tenfold.")


def _cycling(players: Sequence[_Summary], is_gan: bool) -> Finding:
    momentum = max(player.player.momentum for player in players)
    is_soap = all(isinstance(player.player.optimizer, VRHalpernSOAP) for player in players)
    if not is_gan and is_soap:
        remedy = "Take the result from the averaged weights, and give policies an entropy bonus."
    elif not is_gan:
        remedy = "Use a method for games, such as VRHalpern with no lr, or Extragradient."
    elif momentum > 0.5:
        remedy = f"Lower the momentum from {momentum:g} to 0."
    elif not is_soap:
        remedy = "Use VRHalpernSOAP, or add a gradient penalty to the critic."
    elif all(player.player.is_at_defaults for player in players):
        remedy = "Add a gradient penalty to the critic."
    else:
        remedy = "Go back to the optimizers' defaults, or add a gradient penalty to the critic."
    return _sick(
        "cycling", f"The players chase each other: the gradient is above the noise and keeps turning. {remedy}"
    )

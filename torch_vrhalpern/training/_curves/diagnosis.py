"""What a run's curves say about its health. The thresholds come from `benchmarks.gans.curves`."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from ...optim import VRHalpernSOAP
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
        fault: None, or one of "lr too low", "lr too high", "overpowered", "still", "cycling", "collapse" and
            "constraint", or in adversarial training "weak attack", "robust overfitting" and "at chance".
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


def diagnose(watches: Sequence[Watch], rounds: int) -> Finding:
    for watch in watches:
        name = repr(watch.player.name)
        if not watch.is_finite():
            return _sick("lr too high", f"The weights of {name} are no longer finite. Lower lr, and start again.")
        if watch.steps == 0 and max(other.steps for other in watches) >= _IDLE_STEPS:
            return _sick("still", f"The optimizer of {name} has never stepped. Call its step() in the loop.")
    players = [_Summary(watch) for watch in watches if len(watch.windows) >= FEWEST_WINDOWS]
    if not players:
        return Finding(True, f"It is too early to tell: a finding needs 400 steps, and the run has made {rounds}.")
    roles = {player.player.role: player for player in players}
    if "generator" in roles:
        finding = _of_gan(roles["generator"], roles.get("critic"), players)
    else:
        finding = _of_still(players) or _of_game(players)
    return finding or Finding(True, "The run looks healthy: its curves show no fault.")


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


def _too_slow(player: _Summary) -> Finding:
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
    if not is_gan:
        remedy = "Use a method for games, such as Extragradient or solve()."
    elif momentum > 0.5:
        remedy = f"Lower the momentum from {momentum:g} to 0."
    elif all(isinstance(player.player.optimizer, VRHalpernSOAP) for player in players):
        remedy = "Go back to the optimizers' defaults, or add a gradient penalty to the critic."
    else:
        remedy = "Use VRHalpernSOAP, or add a gradient penalty to the critic."
    return _sick(
        "cycling", f"The players chase each other: the gradient is above the noise and keeps turning. {remedy}"
    )

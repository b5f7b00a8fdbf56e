"""The roles generator, critic, model and dual, and the defaults that each gives a parameter group."""

import re
import warnings
from typing import Any, NamedTuple

from ..._runtime import checks
from ..._runtime.vectors import Group
from .._core import frameworks

DEFAULT_LR = 3e-3
DUAL = "dual"  # multipliers and mixture weights, whose step counts in their own units and has no warm-up
_PLAYERS = ("generator", "critic")
_MOST_STRAIN = 16.0  # the cap on a model's strain, so that weights which must move far from their start can do so


class Role(NamedTuple):
    """A role's settings. All but `pull` are defaults for the group options of the same names."""

    lr_share: float
    vector_share: float
    betas: tuple[float, float]
    optimism: float
    settle: bool
    pull: float  # lambda over eta at a strain of 1; a role without one has no anchor


_ROLES = {
    "generator": Role(lr_share=1.0, vector_share=1.0, betas=(0.0, 0.95), optimism=0.25, settle=True, pull=0.0),
    "critic": Role(lr_share=0.4, vector_share=0.3, betas=(0.0, 0.95), optimism=0.5, settle=True, pull=0.6),
    "model": Role(lr_share=1.0, vector_share=1.0, betas=(0.9, 0.999), optimism=0.0, settle=True, pull=0.025),
    DUAL: Role(lr_share=1.0, vector_share=1.0, betas=(0.0, 0.99), optimism=0.0, settle=False, pull=0.0),
}
_PLAIN_NAMES = {
    "generator": {"generator", "gen", "g", "netg"},
    "critic": {"critic", "discriminator", "disc", "d", "netd"},
    "model": {"model", "classifier"},
}


def plain_role(player: Any) -> str | None:
    """The role that a player's name implies, if any."""
    name = re.sub(r"[^a-z]", "", str(player).lower())
    return next((role for role, names in _PLAIN_NAMES.items() if name in names), None)


def _role_of(given: str | None, player: Any) -> str:
    """The role that was given, or else the one that the player's name implies."""
    if given is not None:
        checks.one_of("role", given, _ROLES)
        return given
    if role := plain_role(player):
        return role
    subject, where = "these parameters", "Pass role="
    if player is not None:
        subject, where = f"player {player!r}", f'In game.param_groups({player}={{"role": ...}}), pass '
    raise ValueError(
        f"VRHalpernSOAP needs the role of {subject}, since a wrong guess would collapse a GAN. "
        f'{where}"generator", "critic" (a discriminator), or "model" for a network that trains alone.'
    )


def role_options(group: Group) -> Group:
    """The group's role, and the role's value for each option that the group leaves open."""
    options: Group = {"role": _role_of(group["role"], group.get("player"))}
    defaults = _ROLES[options["role"]]
    for option in "lr_share", "vector_share", "betas", "optimism", "settle":
        options[option] = getattr(defaults, option) if group[option] is None else group[option]
    if group["betas"] is None and group.get("has_opponent"):  # momentum would make the players oscillate
        options["betas"] = (0.0, defaults.betas[1])
    return options


def is_anchored(group: Group) -> bool:
    """A critic keeps its anchor even without a pull, since its distance from there is logged."""
    return group["role"] == "critic" or stiffness(group, strain=1.0) > 0


def stiffness(group: Group, strain: float) -> float:
    """lambda_k over eta_k."""
    if group["role"] == "model":
        strain = min(strain, _MOST_STRAIN)
    return _ROLES[group["role"]].pull * group["anchor_pull"] * strain


def has_brake(group: Group) -> bool:
    """It needs the last direction, which only optimism keeps."""
    return group["role"] in _PLAYERS and bool(group["optimism"])


def clock_rates(groups: list[Group]) -> dict[Any, float]:
    """By `network_of`, how far the clock advances in a step. The fastest group sets it, so the groups' ratios stay."""
    rates: dict[Any, float] = {}
    for group in groups:
        rate, key = (float(group["lr"]) / DEFAULT_LR) ** 2, network_of(group)
        rates[key] = max(rate, rates.get(key, 0.0))
    return rates


def network_of(group: Group) -> tuple[str, Any]:
    """Groups that agree in this are taken for parts of one network."""
    return group["role"], group.get("player")


def momentum_of(group: Group) -> float:
    """The group's momentum. A generator or critic ignores any that OneCycleLR or CyclicLR has set."""
    is_imposed = "max_momentum" in group and group["role"] in _PLAYERS
    return 0.0 if is_imposed else float(group["betas"][0])


def warn_of_adams_settings(group: Group) -> None:
    """Warn of settings left over from Adam: its usual lr is a fifteenth of ours, and momentum makes GANs oscillate."""
    lr, momentum = float(group["lr"]), float(group["betas"][0])
    faults = []
    if 0 < lr < DEFAULT_LR / 5:
        faults.append(f"lr={lr:g} makes it learn slowly")
    if momentum >= 0.5:
        faults.append(f"the momentum betas[0]={momentum:g} harms GANs")
    if faults and group["role"] in _PLAYERS:
        warnings.warn(
            f"VRHalpernSOAP's {group['role']} seems to have Adam's settings: {', and '.join(faults)}. Leave out lr and "
            f"betas, whose defaults suit any network. If you mean them, say so with lr_share={group['lr_share']:g}.",
            stacklevel=frameworks.users_stacklevel(),
        )

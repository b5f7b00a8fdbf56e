"""The paper's anchor in SOAP's metric, for an unchanged training loop."""

import statistics
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._runtime import checks, ranks
from .._runtime.vectors import Group, Prox, dense_gradient, wide_copy
from ._core.conventions import Modules
from ._core.space import Space
from ._core.step import Commit, Step
from ._parts.adam_family import accept_switches
from ._parts.averages import KeepsAverage
from ._soap import bases, brake, closure_step, roles, sizes
from ._soap.blocks import blocks_of
from ._soap.replicas import Replicas
from ._soap.update import Measurements, Update, residual

_LONG_TABLE = 10_000  # rows
_TRAINED = 30_000.0  # t_0 for trained weights


class VRHalpernSOAP(KeepsAverage):
    """A Halpern iteration in SOAP's metric, for GANs and other networks. It replaces Adam in an unchanged loop.

        s_k      = unit d_k / (sqrt(max(v_k, g_k^2)) + eps / unit)      for each matrix, in its gradients' eigenbases
        eta_k    = lr * lr_share * b_k * min(1, k / 100) * 4 / sqrt(1 + t_k / 100)     the last only with `settle`
        b_k      = b_{k-1} exp(0.15 (turning + 0.1)), from 0.1 to 1     in every third step of a generator or critic
        t_k      = t_{k-1} + (lr / 0.003)^2                             from 0, or from 30,000 for trained weights
        lambda_k = pull * anchor_pull * eta_k * strain_k                pull: critic 0.6, model 0.025, generator 0
        u_{k+1}  = lambda_k u_0 + (1 - lambda_k) u_k - eta_k (s_k + optimism (s_k - s_{k-1}))
        a_{k+1}  = a_k + 21 / (k + 20) (u_{k+1} - a_k)

    All of this holds for each tensor, and k counts from its first gradient that is not zero. Here g is the gradient,
    and d and v are Adam's running means of it and of its square. A tensor's size is the root mean square of its start
    u_0. Its unit is 20 sizes for a weight matrix, and 4 `vector_share` sizes for the rest, which take Adam's own step.
    The strain is the mean square of (u - u_0) / size, for a model at most 16. The brake b acts on the last turning,
    <g_k, s_{k-1}> / <g_k, s_k>. The lr in t_k is the network's largest. The parameters hold the iterate u; its running
    average a, which is the better model, is in `eval()` and `averaged()`. This is our extension, and has no guarantee.

    A plain closure is called once and gradients are not cleared, as in torch's Adam. A parameter without a gradient
    is left alone.

    Args:
        params: parameters or groups; all options from `lr` to `maximize` may be set per group.
        role: "generator", "critic", or "model" for a network that trains alone. It is inferred from a player's name
            where possible. It sets the pull, and the defaults of the next five options. The role "dual" is for
            Lagrange multipliers and mixture weights, which have units of their own: it takes Adam's plain step of lr.
            A `ConstrainedGame` scales that to each constraint, unless its multipliers are given an lr.
        betas: Adam's momentum, which harms GANs, and the decay of v: (0, 0.95), or (0.9, 0.999) for a model.
        lr_share: the fraction of lr that this role uses: 1 for a generator or model, and 0.4 for a critic.
        vector_share: the fraction of that step which biases and gains take: 1, or 0.3 for a critic.
        optimism: the weight of the optimistic term, which damps oscillation. It is 0.25 for a generator, 0.5 for a
            critic, and otherwise 0.
        settle: start at four times the learning rate, and decay it as 1 / sqrt(t). It is on by default.
        weight_decay: decoupled, as in AdamW.
        total_steps: how many steps these parameters will take. The learning rate then decays linearly over the second
            half of them.
        pretrained: whether the weights are pretrained, and so skip the large early steps of `settle`. By default that
            is inferred from their singular values.
        anchor_pull: scales lambda_k; 0 turns the pull off.
        rank: how many eigenvectors each side of a matrix keeps; the other directions share one scale. By default a
            side keeps all where that is cheap, and otherwise 32. With 0 the metric is Adam's.
        prox: a resolvent, as in `VRHalpernAdam`. Its group is stepped in Adam's metric, where it has a closed form.
        variance_reduction: correct the momentum with a PAGE pair in each step, which evaluates the batch twice. It
            needs `betas[0]` above 0 and a closure, and clears gradients before each call.
        corrections_from: with `variance_reduction`, the number of initial steps without pairs or momentum.
        alternate: with a GameModule's closure, update the players in turn, each against the others' newest point.
        modules: the modules whose buffers, such as BatchNorm's statistics, must advance only once in a step.
        seed: unused, as the method draws no random numbers.
        switches: Adam's `foreach`, `fused` and the like, which change no result and are ignored.
    """

    _optional = ("scale", "estimate", "direction", "anchor", "brake", "turning")
    _resizable = bases.Bases._fields
    _surveys: dict[int, sizes.Survey] = {}  # noqa: RUF012  # by the id of a group that gets it if the step succeeds

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = roles.DEFAULT_LR,
        *,
        role: str | None = None,
        betas: tuple[float, float] | None = None,
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        lr_share: float | None = None,
        vector_share: float | None = None,
        optimism: float | None = None,
        settle: bool | None = None,
        total_steps: int | None = None,
        pretrained: bool | None = None,
        anchor_pull: float = 1.0,
        rank: int | None = None,
        prox: Prox | None = None,
        maximize: bool = False,
        variance_reduction: bool = False,
        corrections_from: int = 0,
        alternate: bool = True,
        modules: Modules = None,
        seed: int | None = None,
        **switches: bool | None,
    ) -> None:
        accept_switches(self, switches, weight_decay)
        checks.count("corrections_from", corrections_from, least=0)
        self.variance_reduction, self.corrections_from, self.alternate = variance_reduction, corrections_from, alternate
        self._points = ("previous",) if variance_reduction else ()
        defaults = {
            "lr": lr,
            "role": role,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "lr_share": lr_share,
            "vector_share": vector_share,
            "optimism": optimism,
            "settle": settle,
            "total_steps": total_steps,
            "pretrained": pretrained,
            "anchor_pull": anchor_pull,
            "rank": rank,
            "prox": prox,
            "maximize": maximize,
        }
        super().__init__(params, defaults, modules=modules, seed=seed)

    def _plan(self, step: Step) -> Commit:
        # With pairs, edits were followed before the step. Without, they concern only the average, and can wait.
        oracle, space = step.oracle, step.space
        probed = oracle.read_along([] if self.variance_reduction else self._probe_edits(space, step.progress))

        def follow_edits() -> None:
            if not self.variance_reduction:
                step.fresh |= self._follow_edits(space, step.progress, probed)

        if oracle.closure is not None:
            corrections_from = self.corrections_from if self.variance_reduction else None
            return closure_step.plan(step, follow_edits, self.alternate, corrections_from)

        gradients, measured = list(map(dense_gradient, space.params)), Measurements(oracle)
        step.progress.batch_evaluations += 1
        (gradient_norm,) = oracle.check(gradients)
        follow_edits()
        updates = [Update(oracle, measured, block, gradients) for block in blocks_of(oracle)]
        step.report(residual(updates, gradient_norm), exact=False)

        def commit() -> None:
            for update in updates:
                update.apply()

        return commit

    @torch.no_grad()
    def keep_average(self) -> None:
        """Write the running average into the parameters for good, as at the end of training."""
        self._refuse_in_block("keep_average")
        self.train()
        for param, average in self._averages().items():
            param.copy_(average)

    @property
    def brake(self) -> float:
        """The brake's factor on the step, as a geometric mean over the tensors: 1 if it does not act."""
        return statistics.geometric_mean([state["brake"] for state in self.state.values() if "brake" in state] or [1.0])

    # Hooks of the base class

    def _average_in(self, state: dict[str, Any]) -> Tensor | None:
        return state.get("average")

    _anchor_in = _average_in

    def _needs_closure(self) -> bool:
        return self.variance_reduction

    def _advice_without_closure(self) -> str:
        return "leave variance_reduction=False"

    def _state_after_edit(self, param: Tensor, group: Group, state: dict[str, Any]) -> dict[str, Any]:
        state = self._state_after_small_edit(param, group, state)
        state["average"] = wide_copy(param)  # a critic's start has a rule of its own
        if "size" in state:  # weights that were clipped need shorter steps
            state["size"] = min(state["size"], sizes.measured(param, group["survey"])["size"])
        return state

    def _takes_gradients_as_found(self) -> bool:
        return not self.variance_reduction

    def _default_seed(self) -> int:
        return 0  # the method draws no random numbers, and drawing a seed would advance the user's generator

    def add_param_group(self, param_group: Group) -> None:
        """Add a group, which gets its own anchor at its first step."""
        given = self.defaults | param_group
        super().add_param_group(param_group | roles.role_options(given) | {"survey": sizes.unsurveyed()})
        if given["lr_share"] is None and not self.variance_reduction:
            roles.warn_of_adams_settings(self.param_groups[-1])

    def _validate(self, group: Group) -> None:
        super()._validate(group)
        if group["rank"] is not None:
            checks.count("rank", group["rank"], least=0)
        checks.positive("lr_share", group["lr_share"])
        checks.positive("vector_share", group["vector_share"])
        checks.non_negative("optimism", group["optimism"])
        if group["total_steps"] is not None:
            checks.count("total_steps", group["total_steps"])
        if self.variance_reduction and group["betas"][0] == 0:
            raise ValueError(
                "variance_reduction corrects the memory of earlier gradients, and with betas[0] = 0 there is none. "
                "Try betas=(0.5, 0.99)."
            )

    def _allocate(self, space: Space, everything: bool) -> bool:
        if everything or not all(space.states):
            self._surveys = _surveys_of(self.param_groups)
        return super()._allocate(space, everything)

    def _apply(self, step: Step, commit: Commit | None) -> None:
        def commit_on_all_ranks() -> None:
            commit()  # type: ignore[misc]
            vars(self).setdefault("_replicas", Replicas()).keep_equal(step)

        super()._apply(step, commit if ranks.world_size() == 1 else commit_on_all_ranks)
        for group in self.param_groups if self._surveys else ():
            group["survey"] = self._surveys.get(id(group), group["survey"])
        self._surveys = {}

    def _new_state(self, param: Tensor, group: Group) -> dict[str, Any]:
        is_rotated = _is_rotated(param, group)
        sums = [] if is_rotated else ["moment"]
        if not is_rotated or roles.momentum_of(group) or self.variance_reduction:
            sums.append("estimate")
        if is_rotated and group["optimism"]:
            sums.append("direction")
        state = {"step": 0, "clock": 0.0, "average": wide_copy(param)} | self._buffers_for(param, sums)
        if roles.is_anchored(group):
            state["anchor"] = wide_copy(param)
        if roles.has_brake(group):
            state |= brake.new_state(param)
        if group["role"] != roles.DUAL:
            survey = self._surveys.get(id(group)) or group["survey"]
            state |= sizes.measured(param, survey)
            if sizes.looks_trained(param, survey) if group["pretrained"] is None else group["pretrained"]:
                state["clock"] = _TRAINED
        elif group.get("scaled"):
            state["scale"] = wide_copy(param).fill_(1)
        if is_rotated:
            state |= bases.new_state(param, group["rank"])
        return state


def _surveys_of(groups: list[Group]) -> dict[int, sizes.Survey]:
    """For the groups that have none, by their id. Those of one network are surveyed together, frozen tensors too."""
    known = {roles.network_of(group): group["survey"] for group in groups if group["survey"]["done"]}
    waiting = defaultdict(list)
    for group in groups:
        if not group["survey"]["done"]:
            waiting[roles.network_of(group)].append(group)
    surveys: dict[int, sizes.Survey] = {}
    for network, own in waiting.items():
        params = [param for group in own for param in group["params"]]
        surveys |= dict.fromkeys(map(id, own), sizes.survey_of(params, known.get(network, sizes.unsurveyed())))
    return surveys


def _is_rotated(param: Tensor, group: Group) -> bool:
    rank = bases.LOW_RANK if group["rank"] is None else group["rank"]
    if not sizes.is_matrix(param) or not rank or group["role"] == roles.DUAL:
        return False
    if group["prox"] is not None:  # which has no closed form in a rotated metric
        return False
    # The bases of a long, narrow embedding would be larger than itself, and each row wants its own scale.
    is_long_table = len(param) > _LONG_TABLE and param.numel() <= 2 * rank * len(param)
    return not is_long_table

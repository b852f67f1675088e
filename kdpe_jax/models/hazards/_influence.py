"""Each person's part of the errors of some numbers that are read from the curves. Pure JAX.

A number is, to first order, Psi = sum_k gradient_k sum_i I_ik, where I_ik is person i's mass times
their risk in interval k. A hazard's log odds are the flow's plus a baseline b_k, which makes the
arm expect the events that it had. Write G_ik = dPsi / d log odds_ik, and v_ik for the weighted
variance of a person's events. By the implicit function theorem,

    an event in interval k moves Psi through b_k by   p_k = sum_i G_ik / sum_i v_ik,
    and the gradient that is left for the flow is     G_ik - p_k v_ik.

Reverse mode through `debiased` gives the same errors, and a test holds it to that. But it forms G
anew for each number, and a curve has fifty. Only sums of G are needed, and here each is a matrix
product for all the numbers at once.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...flow import compiled_quickly
from ...inference import Flows, RegressionFit, from_weights
from ...problems import Terms
from ._debiased import Debiased
from ._follow_up import FollowUp, baseline, ratio, total
from ._hazards import exits
from ._start import Start
from ._support import support

_ByPerson = Float[Array, "people arms intervals"]
_ByNumber = Float[Array, "numbers arms intervals"]


def _mixed(values: _ByPerson, multiples: _ByNumber) -> Float[Array, "people arms numbers"]:
    """Arm by arm. One product with a block diagonal matrix saves transposing the `values`."""
    people, arms, _ = values.shape
    blocks = jnp.einsum("pak,ab->akbp", multiples, np.eye(arms))
    mixed = values.reshape(people, -1) @ blocks.reshape(-1, arms * len(multiples))
    return mixed.reshape(people, arms, -1)


def _in_own_arm(
    follow: FollowUp, values: Float[Array, "people k"], multiples: Float[Array, "numbers arms k"]
) -> Float[Array, "people numbers"]:
    return follow.own(jnp.tensordot(values, multiples.swapaxes(0, 1), axes=(1, 2))[None])[0]


class _InOdds(NamedTuple):
    """G for the hazard h of one cause. An event takes a person out of all later intervals, so

        G_ij = sum_c (direct_cij gradient_cj - h_ij sum_{k > j} I_cik gradient_ck),

    where c runs over the causes, and `direct` is dI_cij / d log odds_ij. Both it and h are 0 where
    the baseline is not open.
    """

    hazard: _ByPerson
    direct: list[_ByPerson]
    risks: list[_ByPerson]
    gradients: list[_ByNumber]

    @classmethod
    def of(cls, end: Debiased, cause: int, gradients: list[_ByNumber]) -> "_InOdds":
        hazards = list(end.hazards)
        hazard = hazards[cause] * end.base.open[cause][None]
        moves = [hazard * (1 - hazard) * (c == cause) for c in range(len(hazards))]
        direct = jax.jvp(functools.partial(exits, end.base), (hazards,), (moves,))[1]
        return cls(hazard, [end.standing * one for one in direct], _risks(end), gradients)

    @property
    def _is_later(self) -> Float[np.ndarray, "intervals intervals"]:
        return np.tri(self.hazard.shape[-1], k=-1).T

    def along(self, change: Array) -> Float[Array, "people arms numbers"]:
        """sum_j G_ij change_ij, for a `change` that broadcasts to people by arms by intervals."""
        lost = (self.hazard * change) @ self._is_later
        by_cause = zip(self.direct, self.risks, self.gradients, strict=True)
        return total(
            _mixed(direct * change - risk * lost, gradient) for direct, risk, gradient in by_cause
        )

    def over_people(self) -> _ByNumber:
        """sum_i G_ij."""
        sums = []
        for direct, risk, gradient in zip(self.direct, self.risks, self.gradients, strict=True):
            products = jnp.tensordot(self.hazard, risk, axes=(0, 0))
            lost = jnp.einsum("ajak->ajk", products) * self._is_later[None]
            gained = jnp.tensordot(jnp.ones(len(direct)), direct, 1)
            sums.append(gained[None] * gradient - jnp.einsum("ajk,pak->paj", lost, gradient))
        return total(sums)


def _risks(end: Debiased) -> list[_ByPerson]:
    """I, by cause."""
    return [end.standing * risk for risk in exits(end.base, list(end.hazards))]


def _in_increments(follow: FollowUp, end: Debiased, gradients: Array) -> list[_ByNumber]:
    """By cause, from `gradients` in the jumps."""
    in_risks = jax.vmap(functools.partial(end.risks.gradients, follow))(gradients)
    return list(jnp.moveaxis(in_risks.increments, 2, 0))


def _worth(end: Debiased, gradients: list[_ByNumber]) -> Float[Array, "people numbers"]:
    """What each person's risks add to each number."""
    pairs = zip(_risks(end), gradients, strict=True)
    return total(jnp.tensordot(risk, gradient, axes=((1, 2), (1, 2))) for risk, gradient in pairs)


@compiled_quickly
def conditional_effects(follow: FollowUp, end: Debiased, gradient: Array) -> Array:
    """Each person's own value of a linear estimand with this `gradient` in the jumps."""
    return ratio(_worth(end, _in_increments(follow, end, gradient[None]))[:, 0], end.masses)


@compiled_quickly
def error_terms(
    start: Start, flows: Flows, end: Debiased, gradients: Any, covariates: Any = None
) -> Terms:
    """Of numbers with these `gradients` in the jumps, along a first axis.

    The part through each person's `covariates` may be given, as people by numbers.
    """
    follow = start.follow
    weights = start.weights[:, None]
    in_increments = _in_increments(follow, end, gradients)
    if covariates is None:
        worth = _worth(end, in_increments)
        covariates = worth - end.masses[:, None] * worth.sum(axis=0, keepdims=True)

    by_cause = [
        _through_hazard(follow, end, cause, fit, _InOdds.of(end, cause, in_increments), covariates)
        for cause, fit in enumerate(flows.fits.values())
    ]
    of_flows = total(one.of_flow for one in by_cause)
    regressions = total(one.of_baseline for one in by_cause)
    regressions += of_flows - weights * of_flows.sum(axis=0, keepdims=True)
    per_event = jnp.stack([one.per_event for one in by_cause], axis=1)
    within = _within_intervals(start, end, gradients, per_event)
    rests_on = jax.lax.map(functools.partial(support, start, end.jumps), gradients)
    return Terms(
        covariates=covariates.T,
        regressions=regressions.T + within,
        small_counts=rests_on.small_counts,
        scores=total(one.scores for one in by_cause).T,
        diagnostics=rests_on,
    )


class _OfHazard(NamedTuple):
    """What one cause's residuals add to the errors, and to the efficient `scores`."""

    of_baseline: Float[Array, "people numbers"]
    of_flow: Float[Array, "people numbers"]
    scores: Float[Array, "people numbers"]
    per_event: _ByNumber


def _through_hazard(
    follow: FollowUp,
    end: Debiased,
    cause: int,
    fit: RegressionFit,
    in_odds: _InOdds,
    covariates: Float[Array, "people numbers"],
) -> _OfHazard:
    """A late entrant's mass depends on their hazards, which adds `covariates` `entering` to G."""
    in_arm = jax.nn.one_hot(follow.arm, follow.arms)
    entering = None if end.entering is None else end.entering[cause]

    def along(change: Float[Array, "#people intervals"]) -> Array:
        moved = in_odds.along(change[:, None])
        if entering is None:
            return moved
        through_mass = covariates * (entering * change).sum(axis=1, keepdims=True)
        return moved + in_arm[..., None] * through_mass[:, None]

    in_baseline = in_odds.over_people()
    if entering is not None:
        in_baseline += jnp.einsum("ip,iak->pak", covariates, in_arm[..., None] * entering[:, None])
    per_event = ratio(in_baseline, end.information[cause][None])

    # As in `inference.record_weights`, but one feature of time after another, to save memory.
    features = fit.regression.records.features
    count = fit.nodes.shape[1]
    rank = fit.matrix.shape[-1] // count

    def in_coefficients(node: Float[Array, " intervals"]) -> Array:
        taken = _in_own_arm(follow, end.variances[cause], per_event * node[None, None])
        return features.project(along(node[None]) - in_arm[..., None] * taken[:, None], rank)

    def added(terms: Array, of_node: tuple[Array, Array]) -> tuple[Array, None]:
        solved, residuals = of_node
        return terms + follow.own(features.evaluate(solved)[None])[0] * residuals[:, None], None

    matrix = fit.matrix.reshape(-1, count, rank, count, rank)
    solved = jnp.einsum("arfsg,sapg->rapf", matrix, jax.lax.map(in_coefficients, fit.nodes.T))
    # The baseline's residuals get the flow's adjustments, as far as its features of time go.
    smooth = jnp.einsum("ark,pak->par", end.smoother[cause], per_event)
    adjustments = fit.scale * _in_own_arm(follow, fit.residuals - fit.final_residuals, smooth)
    return _OfHazard(
        of_baseline=_in_own_arm(follow, end.residuals[cause], per_event),
        of_flow=jax.lax.scan(added, adjustments, (solved, fit.residuals.T))[0],
        scores=follow.own(along(end.steps[cause])[None])[0],
        per_event=per_event,
    )


def _within_intervals(
    start: Start,
    end: Debiased,
    gradients: Float[Array, "numbers arms causes times"],
    per_event: Float[Array, "numbers causes arms intervals"],
) -> Float[Array, "numbers people"]:
    """The weights also decide what happens within an interval, which no covariate affects: when
    its events fall, the order of the causes, and the exposures of those who come or leave.
    """
    follow = start.follow
    weights = start.weights
    hazards = list(end.hazards)
    people = jnp.arange(len(weights))[None]
    at_ends = end.hazards[:, people, follow.arm[None], follow.ends] * weights[None, None]

    def parts(moved: Array) -> tuple[Array, Array, Array]:
        base = baseline(follow, moved)
        return base.shares, base.earlier, base.fractions[:, :-1].swapaxes(0, 1)

    def increment(earlier: Array, cause: int) -> Array:
        return jnp.vdot(end.standing, exits(end.base._replace(earlier=earlier), hazards)[cause])

    pull = jax.vjp(parts, weights)[1]
    # An arm's increment in an interval depends on the order in that arm and interval alone.
    by_order = [jax.grad(increment)(end.base.earlier, cause) for cause in range(len(hazards))]

    def of_number(given: tuple[Array, Array]) -> Array:
        gradient, of_event = given
        in_risks = end.risks.gradients(follow, gradient)
        in_earlier = total(
            slope * in_risks.increments[None, None, :, c] for c, slope in enumerate(by_order)
        )
        in_fractions = -at_ends * of_event[:, follow.arm[None], follow.ends]
        (in_weights,) = pull((in_risks.shares, in_earlier, in_fractions))
        return from_weights(weights, in_weights)

    return jax.lax.map(of_number, (gradients, per_event))

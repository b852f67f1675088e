"""Where an arm has no rows, the flow's start borrows from the other arms. NumPy, or JAX if traced.

Overlap is a matter of one number, the log odds l of an arm against the rest. Far out along l the
mean of the arm that is there is known, and the effect is not: a learner may put any change in the
outcome down to the arm. So of the predicted effect's mean given l only a straight line is kept.
Its *bend*, which is the rest, has to be earned from the held-out residuals, in the model

    residual + (A - g) bend(l) = a constant an arm + shared(l) + (A - g) (own(l) + beta bend(l)),

where g is the propensity. The curves `shared` and `own` are Gaussian processes, and the prior of
`own` and beta has a size that the data choose. The posterior's mean gives the start. Two *rival*
starts lie where the posterior is least sure of the effect: of its mean beyond the overlap, and of
the gap between its two ends. The interval takes in the distance to each rival's estimate.

All of this is on the scale of the outcome's link.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any

from .._support import array_module, is_traced
from ..flow import whitener

# A row lacks support in an arm if it is 20 times less likely to be seen there than the average
# row. Being relative, this does not take a rare but randomised treatment for poor overlap.
_POOR_RATIO = 0.05
# With fewer such rows than this, nothing is borrowed.
_LEAST_SHARE = 0.01
# Gaussian bumps at these log odds, from their mean, give a Gaussian kernel of this bandwidth.
_CENTRES = np.linspace(-10, 10, 17)
_BANDWIDTH = 2.0
# Standard deviations of the prior, in units of the residuals'. Those of `own` are equally likely,
# and beta's is half as much.
_FLAT = 30.0
_SHARED = 0.3
_OWN = 0.025 * 2.0 ** np.arange(7)
# In the posterior's standard deviations. One gave intervals too short where an effect truly bends.
_RIVAL_DISTANCE = 2.0
_RIVALS = 2


def hardly_seen(weights: Any, observation_probability: Any, margin: float = 1) -> Any:
    """Rows by arms, given the probability of being seen in each. The rows' `weights` sum to 1."""
    usual = weights @ observation_probability
    return observation_probability < margin * _POOR_RATIO * usual[None]


class Overlap(NamedTuple):
    """Each row's `arm`, and its `probability` of being seen in each.

    The rows' `weights` add up to as many independent rows as they are worth.
    """

    arm: Any
    probability: Any
    weights: Any

    def lacking(self) -> dict[int, Any]:
        """Each arm that may have to borrow, and whether it does. Two arms have one contrast."""
        xp = array_module(self)
        shares = self.weights / self.weights.sum()
        lacks = shares @ hardly_seen(shares, self.probability) >= _LEAST_SHARE
        found = {1: lacks.any()} if len(lacks) == 2 else dict(enumerate(lacks))
        return {arm: flag for arm, flag in found.items() if xp is not np or flag}


def borrowed_shifts(
    overlap: Overlap, *, linear: Any, scores: Any, information: Any, is_log: Any
) -> list[Any]:
    """What to add to the predictions for the start, then for each rival. Empty with good overlap.

    Args:
        overlap: Of the rows.
        linear: The predictions on the link's scale, as rows by arms.
        scores: The derivative of each row's log-likelihood in its own arm's prediction, or 0.
        information: Minus the second derivative, or 0.
        is_log: Whether the link is a logit or a logarithm.
    """
    given = overlap, linear, scores, information, is_log
    if not is_traced(given):
        return _shifts(*given)
    # Traced, their number cannot depend on the rows. They are 0 unless a sample has to borrow.
    lacking = list(overlap.lacking().values())
    zeros = [jnp.zeros_like(linear)] * (1 + _RIVALS * len(lacking))
    return jax.lax.cond(unvmap_any(jnp.stack(lacking)), jax.jit(_shifts), lambda *_: zeros, *given)


def _shifts(overlap: Overlap, linear: Any, scores: Any, information: Any, is_log: Any) -> list[Any]:
    xp = array_module(overlap, linear, scores)
    weights = overlap.weights
    # A residual's standard deviation. On a log scale, that of a rare event would be beyond belief.
    unit = xp.sqrt(weights @ (information > 0) / xp.maximum(weights @ information, 1e-300))
    unit = xp.where(is_log, xp.minimum(unit, 2), unit)
    propensity = overlap.probability / overlap.probability.sum(axis=1, keepdims=True)
    rows = xp.arange(len(weights))
    start = xp.zeros_like(linear)
    moves = []
    for arm, lacks in overlap.lacking().items():
        along = _Contrast.of(arm, propensity, (linear + start) / unit, weights)
        left = scores - information * start[rows, overlap.arm]
        shift, *further = along.posterior(
            overlap.arm, weights * left * unit, weights * information * unit**2
        )
        start = start + lacks * unit * shift
        moves += [lacks * unit * move for move in further]
    return [start, *(start + move for move in moves)] if moves else []


class _Contrast(NamedTuple):
    """One arm against the rest.

    Attributes:
        is_arm: 1 for it, and 0 for the other arms.
        effect_terms: Rows by terms: the bumps, then half of the bend.
        beyond: Their means over all rows, less those under the overlap weights g (1 - g). Then the
            same, with the lower end of the log odds counted against the upper.
    """

    is_arm: Any
    propensity: Any
    effect_terms: Any
    beyond: Any

    @classmethod
    def of(cls, arm: int, propensities: Any, linear: Any, weights: Any) -> "_Contrast":
        xp = array_module(propensities, linear, weights)
        is_arm = xp.asarray(1.0 * (np.arange(linear.shape[1]) == arm))
        others = propensities * (1 - is_arm)[None] + 1e-12 * (1 - is_arm)[None]
        rest = others.sum(axis=1)
        propensity = propensities[:, arm] + 1e-12
        effect = linear[:, arm] - (others * linear).sum(axis=1) / rest
        log_odds = xp.log(propensity / rest * (weights @ rest) / (weights @ propensity))
        gaps = log_odds.clip(_CENTRES[0], _CENTRES[-1])[:, None] - _CENTRES[None]
        bumps = xp.exp(-((gaps / _BANDWIDTH) ** 2))
        bumps = bumps / xp.linalg.norm(bumps, axis=1, keepdims=True)

        line = _FLAT * xp.stack([xp.ones_like(log_odds), log_odds], axis=1)
        # The predictions have little noise, so this smoother is all but unpenalised.
        centred = effect - weights @ effect / weights.sum()
        curve = _ridge(xp.concatenate([line, 3 * bumps], axis=1), centred, weights)
        in_overlap = weights * propensity * rest
        # A line that is fitted to a narrow overlap could go anywhere beyond it. So it is held no
        # further from its own mean than the predictions go.
        level = in_overlap @ curve / in_overlap.sum()
        reach = xp.abs(curve - level)
        bend = curve - xp.clip(_ridge(line, curve, in_overlap), level - reach, level + reach)
        terms = xp.concatenate([bumps, bend[:, None] / 2], axis=1)
        excess = weights / weights.sum() - in_overlap / in_overlap.sum()
        beyond = xp.stack([excess, excess * xp.tanh(log_odds)]) @ terms
        return cls(is_arm, propensity, terms, beyond)

    def posterior(self, arm: Any, scores: Any, information: Any) -> list[Any]:
        """The start's shift, and each rival's further one, each as rows by arms."""
        xp = array_module(self, scores)
        member = self.is_arm[arm]
        bumps = self.effect_terms[:, :-1]
        count = self.effect_terms.shape[1]
        effects = (member - self.propensity)[:, None] * self.effect_terms
        design = xp.concatenate([xp.stack([1 - member, member], axis=1), bumps, effects], axis=1)
        gram = design.T @ (information[:, None] * design)
        # With the whole bend taken out, which is -2 of its term.
        unbent = -2.0 * (np.arange(len(gram)) == len(gram) - 1)
        moments = scores @ design - gram @ unbent
        sizes = [np.repeat([_FLAT, _SHARED, own], [2, count - 1, count]) for own in _OWN]
        mean, covariance = _mixture(gram, moments, np.array(sizes))

        def shift(coefficients: Any) -> Any:
            constants = coefficients[0] * (1 - self.is_arm) + coefficients[1] * self.is_arm
            shared = bumps @ coefficients[2:-count]
            effect = self.effect_terms @ coefficients[-count:]
            centred = self.is_arm[None] - self.propensity[:, None]
            return constants[None] + shared[:, None] + centred * effect[:, None]

        shifts = [shift(mean + unbent)]
        for loadings in self.beyond:
            # Of all moves of one standard deviation, this changes that sum of the terms most. The
            # next is taken from the uncertainty that it leaves, so the two are independent.
            move = covariance[:, -count:] @ loadings
            move = move / xp.sqrt(xp.maximum(move[-count:] @ loadings, 0) + 1e-20)
            covariance = covariance - xp.outer(move, move)
            shifts.append(shift(_RIVAL_DISTANCE * move))
        return shifts


def _root_of_inverse(matrices: Any) -> Any:
    """The upper triangular W with W W' the inverse of each matrix."""
    if array_module(matrices) is np:
        return np.linalg.inv(np.linalg.cholesky(matrices)).mT
    return whitener(matrices) if matrices.ndim == 2 else jax.vmap(whitener)(matrices)


def _ridge(design: Any, target: Any, weights: Any) -> Any:
    """The fitted values, under a penalty of 1."""
    root = _root_of_inverse(design.T @ (weights[:, None] * design) + np.eye(design.shape[1]))
    return design @ (root @ ((weights * target) @ design @ root))


def _mixture(gram: Any, moments: Any, sizes: np.ndarray) -> tuple[Any, Any]:
    """The posterior's mean and covariance in a normal linear model.

    Each row of `sizes` is a prior: independent coefficients with those standard deviations, S. It
    gives the covariance V = S (1 + S G S)^-1 S, the mean V m, and the log marginal likelihood
    (m . V m - log det(1 + S G S)) / 2.
    """
    xp = array_module(gram, moments)
    scaled = sizes[:, :, None] * gram[None] * sizes[:, None] + np.eye(len(gram))[None]
    roots = _root_of_inverse(scaled)
    covariances = sizes[:, :, None] * (roots @ roots.mT) * sizes[:, None]
    means = covariances @ moments
    evidence = means @ moments / 2 + xp.log(xp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    shares = xp.exp(evidence - evidence.max())
    shares = shares / shares.sum()
    mean = shares @ means
    spread = means - mean[None]
    return mean, xp.tensordot(shares, covariances, 1) + spread.T @ (shares[:, None] * spread)


def mean_shifts(
    overlap: Overlap, means: Any, response: Any, two_values: tuple[Any, Any] | None
) -> list[Any]:
    """`borrowed_shifts` for a regression's `means`. The `response` is NaN off its records.

    Between `two_values` the link is the logit.
    """
    xp = array_module(overlap, means, response)
    if not overlap.lacking():
        return []
    seen = ~xp.isnan(response)
    if two_values is not None:
        low, high = two_values
        means = (means - low) / (high - low)
        response = (response - low) / (high - low)
    fitted = means[xp.arange(len(means)), overlap.arm]
    residuals = xp.where(seen, response - fitted, 0)
    weights = overlap.weights * seen
    if two_values is None:
        variance = weights @ residuals**2 / xp.maximum(weights.sum(), 1e-300)
        # A perfect fit leaves only rounding error.
        variance = xp.maximum(variance, 1e-12 * means.var() + 1e-200)
        return borrowed_shifts(
            overlap,
            linear=means,
            scores=residuals / variance,
            information=seen / variance,
            is_log=False,
        )
    # A stray prediction of almost 0 or 1 would have log odds that swamp the rest.
    usual = overlap.weights @ fitted / overlap.weights.sum()
    tempered = means.clip(usual / 100, 1 - (1 - usual) / 100)
    return borrowed_shifts(
        overlap,
        linear=xp.log(tempered / (1 - tempered)),
        scores=residuals,
        information=seen * fitted * (1 - fitted),
        is_log=True,
    )


def shifted(
    means: np.ndarray, shift: np.ndarray, two_values: tuple[float, float] | None
) -> np.ndarray:
    """The means after one of their `mean_shifts`."""
    if two_values is None:
        return means + shift
    low, high = two_values
    raised = (means - low) * array_module(shift).exp(shift.clip(-20, 20))
    return low + (high - low) * raised / (raised + high - means)

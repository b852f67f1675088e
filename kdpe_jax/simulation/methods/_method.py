"""What a study needs of an estimator."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox import AbstractClassVar
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, PyTree

from ...flow import Density, Sample
from ...inference import (
    Estimand,
    differentiate,
    efficient_influence,
    is_function_of_means,
    label,
    on_log_scale,
)
from ..kinds import POINT, Kind

# Raised whenever a built-in method's default gives other numbers; study folders record it.
# Under 1 the flow's kernel was on the covariates alone. 2 added the clever covariates.
# 3 gave policies the small-count correction of the other designs.
# 4 added borrowing where an arm has no rows, and the network to the default learners.
DEFAULTS = 4


class Estimates(NamedTuple):
    """A method's answer, with one entry an estimand.

    Examples:
        >>> baselines.Estimates(jnp.zeros(1), jnp.ones(1), jnp.ones(1, bool))._fields
        ('value', 'se', 'converged')
    """

    value: Float[Array, " estimands"]
    se: Float[Array, " estimands"]
    converged: Bool[Array, " estimands"]


class Flow(NamedTuple):
    """The options of a fit's flow. `is_mixed` asks for features in single precision."""

    bandwidth: Any
    stop: Any
    rank: int | None
    kernel_weights: Mapping[str, Any] | None
    is_mixed: bool


class AbstractReplicate(abc.ABC):
    """A sample of any design but that of one treatment, with its initial fit."""

    @abc.abstractmethod
    def by_flow(self, flow: Flow, estimands: Sequence[Estimand]) -> Estimates: ...

    @abc.abstractmethod
    def by_comparator(self, name: str, clip: float, estimands: Sequence[Estimand]) -> Estimates: ...


class AbstractMethod(eqx.Module):
    """An estimator for one treatment, in pure JAX. Subclass it, set `name` and write `__call__`.

    Examples:
        >>> class Doubled(baselines.AbstractMethod):
        ...     name = "doubled"
        ...     def __call__(self, initial, sample, estimands):
        ...         found = baselines.AIPW()(initial, sample, estimands)
        ...         return found._replace(se=2 * found.se)
        >>> Doubled()(initial, sample, [kdpe.ATE()]).se.shape
        (1,)
    """

    name: AbstractClassVar[str]
    # Whether rows of weight 0 are known to change nothing.
    _takes_padding: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(
        self, initial: Density, sample: Sample, estimands: Sequence[Estimand]
    ) -> Estimates:
        """Estimate from an initial fit whose X is on the sample's rows."""

    def _serves(self, kind: Kind) -> bool:
        return kind is POINT

    def _of_design(self, replicate: AbstractReplicate, estimands: Sequence[Estimand]) -> Estimates:
        """The same, for any other design that it `_serves`."""
        raise NotImplementedError

    def _in_mixed_precision(self) -> Self:
        return self

    def _sized_for(self, pilot: Sample) -> Self:
        """Settle any size that depends on data, once for a whole study."""
        return self

    def _as_of(self, defaults: int) -> Self:
        """This method as it ran under an earlier value of `DEFAULTS`."""
        return self


def over_starts(
    estimates: Callable[[PyTree], Estimates], starts: Sequence[PyTree], count: int
) -> Estimates:
    """The first start's `count` estimates. A variance gains the squared distance to each rival's.

    A rival that is the start itself adds nothing, and is not run if that holds for a whole batch.
    """
    if len(starts) == 1:
        return estimates(starts[0])
    stack = jax.tree.map(lambda *parts: jnp.stack(parts), *starts)
    gaps = [(part != part[:1]).reshape(len(part), -1) for part in jax.tree.leaves(stack)]
    differs = jnp.concatenate(gaps, axis=1).any(axis=1)
    skipped = Estimates(jnp.zeros(count), jnp.zeros(count), jnp.ones(count, bool))

    def one(k: Array) -> Estimates:
        is_needed = unvmap_any(differs[k] | (k == 0))
        start = jax.tree.map(lambda part: part[k], stack)
        return jax.lax.cond(is_needed, estimates, lambda _: skipped, start)

    value, se, converged = jax.lax.map(one, jnp.arange(len(starts)))
    # A median may have no value from a rival, and then has no standard error either.
    unsettled = (jnp.where(differs[:, None], value - value[:1], 0) ** 2).sum(axis=0)
    return Estimates(value[0], jnp.sqrt(se[0] ** 2 + unsettled), converged.all(axis=0))


def stacked(estimands: Sequence[Estimand]) -> Estimand:
    return lambda density: jnp.stack([jnp.reshape(e(density), ()) for e in estimands])


def require_size(
    method: AbstractMethod, sample: Sample, rows: int, columns: int | None = None
) -> None:
    row_count, column_count = sample.covariates.shape
    for what, count, most in (("rows", row_count, rows), ("columns", column_count, columns)):
        if most is not None and count > most:
            raise ValueError(
                f"{type(method).__name__} takes up to {most:,} {what}, and the sample has "
                f"{count:,}. Leave it out of `methods`, or use a smaller sample."
            )


def require_means(method: AbstractMethod, initial: Density, estimands: Sequence[Estimand]) -> None:
    for estimand in estimands:
        if len(initial.outcome_nodes) > 2 and not is_function_of_means(estimand):
            raise ValueError(
                f"{type(method).__name__} fits only the outcome's mean, so for a continuous "
                f"outcome it takes the built-in contrasts of means, and not {label(estimand)}."
            )


def _mean_and_error(phi: Array, sample: Sample) -> tuple[Array, Array]:
    """P_n phi, and its standard error sqrt(n / (n - 1) sum w^2 (phi - P_n phi)^2)."""
    mean = phi @ sample.weights
    variance = (phi - mean[:, None]) ** 2 @ sample.weights**2
    return mean, jnp.sqrt(variance * sample.size / (sample.size - 1))


def efficient(
    density: Density, sample: Sample, estimands: Sequence[Estimand]
) -> tuple[Array, Array]:
    """The plug-in values, and each one's efficient influence function at the rows."""
    value, gradient = differentiate(stacked(estimands), density)
    return value, jax.vmap(lambda entry: efficient_influence(density, sample, entry))(gradient)


def wald(
    density: Density, sample: Sample, estimands: Sequence[Estimand]
) -> tuple[Array, Array, Array]:
    """The plug-in values, P_n phi, and the standard errors of the efficient influence function."""
    value, phi = efficient(density, sample, estimands)
    mean, se = _mean_and_error(phi, sample)
    return value, mean, se


def one_step(
    value: Array, phi: Array, sample: Sample, estimands: Sequence[Estimand], converged: Array | bool
) -> Estimates:
    """The plug-in plus P_n phi. A ratio psi is corrected in logs, to psi exp(P_n phi / psi)."""
    correction, se = _mean_and_error(phi, sample)
    log = jnp.array([on_log_scale(estimand) for estimand in estimands])
    factor = jnp.where(log, jnp.exp(correction / value), 1)
    value = jnp.where(log, value * factor, value + correction)
    return Estimates(value, se * factor, jnp.broadcast_to(converged, value.shape))


def plug_in(
    density: Density, sample: Sample, estimands: Sequence[Estimand], converged: Array | bool
) -> Estimates:
    value, _, se = wald(density, sample, estimands)
    return Estimates(value, se, jnp.broadcast_to(converged, value.shape))

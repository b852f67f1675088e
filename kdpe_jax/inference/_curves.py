"""Each arm's risk of each cause over time: what the estimands of a survival study take."""

import numbers
from collections.abc import Hashable
from typing import Any, final

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import ROUND_OFF, Days, as_days, as_level, position

# Of a sum of jumps that should be a given share.
_ROUNDING = 1e-9


@final
class Curves(eqx.Module):
    """Step functions of time, had everyone received each level and had nobody been censored.

    `at` is a time or an array of them. An event at that very time has happened. With no `cause`,
    an event of any cause counts. If the study's times were dates or lengths of time, they are days
    here, and `at` may be a length of time too, such as "5 years".

    Rely on the methods and on these attributes. The other fields may change.

    Attributes:
        follow_up: The last time at which each level's curves are known.
        levels: The treatment's labels. The first is the reference.
        causes: The events' labels.

    Examples:
        >>> def number_needed(curves):
        ...     return 1 / (curves.risk(0, at=2) - curves.risk(1, at=2))
        >>> round(survival.estimate(number_needed).value)
        7
    """

    times: Array | np.ndarray  # Increasing, and padded with the last.
    jumps: Array | np.ndarray  # The probability of an event, as levels by causes by times.
    follow_up: Array | np.ndarray
    events: Array | np.ndarray  # How many each level's curves rest on.
    levels: tuple[Hashable, ...] = eqx.field(static=True)
    causes: tuple[Hashable, ...] = eqx.field(static=True)
    in_days: bool = eqx.field(static=True, default=False)

    def risk(self, level: object, at: Any, cause: object = None) -> Array:
        """The probability of an event by time `at`: the cumulative incidence."""
        at = as_times(at, self.in_days)
        return self._sum(level, cause, at, self._since(at * (1 + ROUND_OFF)) >= 0)

    def survival(self, level: object, at: Any) -> Array:
        """The probability of no event by time `at`, P(T > at)."""
        return 1 - self.risk(level, at)

    def time_lost(self, level: object, at: Any, cause: object = None) -> Array:
        """The mean time lost to an event before `at`: the area under its risk."""
        at = as_times(at, self.in_days)
        return self._sum(level, cause, at, self._since(at).clip(0))

    def rmst(self, level: object, at: Any) -> Array:
        """The restricted mean survival time: the mean of min(T, at)."""
        return as_times(at, self.in_days) - self.time_lost(level, at)

    def quantile(self, level: object, q: float, cause: object = None) -> Array:
        """The first time at which the risk reaches `q`, or NaN if it does not in follow-up.

        Its derivative is that of a smooth curve with the slope of this one nearby.
        """
        if not 0 < q < 1:
            raise ValueError(f"q must lie strictly between 0 and 1; got {q}.")
        arm = position(level, self.levels)
        chosen = self._chosen(arm, cause)
        return _quantile(self.times, self.jumps, chosen, np.asarray(q, float), self.events[arm])

    def _cause(self, cause: object) -> int:
        if (label := as_level(cause, self.causes)) not in self.causes:
            raise ValueError(
                f"There is no cause {cause!r}. Use one of {list(self.causes)}, or leave it out "
                "for an event of any cause."
            )
        return self.causes.index(label)

    def _chosen(self, arm: int, cause: object) -> np.ndarray:
        chosen = np.zeros((len(self.levels), len(self.causes)))
        chosen[arm, slice(None) if cause is None else self._cause(cause)] = 1
        return chosen

    def _since(self, at: Any) -> Any:
        ends = at if isinstance(at, jax.core.Tracer) else np.asarray(at)
        return ends[..., None] - self.times.reshape((1,) * ends.ndim + (-1,))

    def _sum(self, level: object, cause: object, at: Any, weights: Any) -> Array:
        arm = position(level, self.levels)
        known = at <= self.follow_up[arm] * (1 + ROUND_OFF)
        if not isinstance(known, jax.core.Tracer) and not known.all():
            raise PastFollowUp(
                f"Time {np.max(at):g} is past the follow-up of level {self.levels[arm]!r}, which "
                f"ran out of people at {self.follow_up[arm]:.10g}. Ask for a time up to that."
            )
        return _weighted(self.jumps, self._chosen(arm, cause), weights * 1.0, known)


class PastFollowUp(ValueError):
    """These rows say nothing of that time."""


def as_times(at: object, in_days: bool) -> Any:
    """`in_days` is whether the study's times are."""
    if isinstance(at, jax.core.Tracer):
        return at
    given = np.asarray(_as_numbers(at, in_days))
    if given.dtype.kind not in "iuf" or not np.all(np.isfinite(given) & (given >= 0)):
        raise ValueError(
            "at must be a time of 0 or more: a number in the units of the study's times or, if "
            f'those are dates, a length of time such as "5 years"; got {at!r}.'
        )
    # As the times' own column is read, so that 0.1 in single precision is the same time in both.
    return (given.astype(str) if given.dtype == np.float32 else given).astype(float)


def _as_numbers(at: Any, in_days: bool) -> Any:
    if (days := as_days(at)) is not None:
        if not in_days:
            raise ValueError(
                "at is a length of time, but the study's times are plain numbers, whose unit is "
                "not known. Give at as a number in that unit."
            )
        return days
    if isinstance(at, list | tuple) or (np.ndim(at) and np.asarray(at).dtype.kind in "mOU"):
        return [_as_numbers(one, in_days) for one in at]
    return at


def one_time(at: object) -> int | float:
    """Whole numbers stay whole, for labels. A length of time stays known as one."""
    if (time := as_times(at, in_days=True)).ndim:
        raise ValueError(
            f"at must be one time; got {at!r}. For several, give a list of estimands, or use "
            "fit.curves(at)."
        )
    if as_days(at) is not None:
        return Days(time)
    return int(time) if isinstance(at, numbers.Integral) else float(time)


@jax.jit
def _weighted(jumps: Array, chosen: Array, weights: Array, known: Array) -> Array:
    return jnp.where(known, weights @ jnp.tensordot(chosen, jumps, axes=2), jnp.nan)


@jax.jit
def _quantile(times: Array, jumps: Array, chosen: Array, q: Array, events: Array) -> Array:
    """Q(q), the first time at which the risk F reaches q, with the derivative -Q'(q) dF(Q(q)).

    A step function has no Q', so it is a difference quotient, as in Siddiqui (1960).
    """
    risk = jnp.cumsum(jnp.tensordot(chosen, jumps, axes=2))
    fixed = jax.lax.stop_gradient(risk)
    final_risk = fixed[-1]

    def first(share: Array) -> Array:
        return jnp.argmax(fixed >= share - _ROUNDING)

    # The window of risks narrows as the cube root of the events.
    width = jnp.minimum(0.5 * final_risk / jnp.cbrt(jnp.maximum(events, 1)), q * (1 - q))
    low = q - width
    high = jnp.minimum(q + width, final_risk)
    sparsity = (times[first(high)] - times[first(low)]) / jnp.maximum(high - low, _ROUNDING)

    # Tied times leave a quantile unsure by a step, so its standard error is at least half of one.
    # That of F is about sqrt(q (1 - q) / n), with n = events / final_risk.
    place = first(q)
    step = _longer_step(times, fixed, times[place])
    precision = events / jnp.maximum(final_risk * q * (1 - q), _ROUNDING)
    sparsity = jnp.maximum(sparsity, step / 2 * jnp.sqrt(precision))

    # risk - fixed is 0, and carries the derivative.
    value = times[place] - sparsity * (risk - fixed)[place]
    return jnp.where(final_risk >= q - _ROUNDING, value, jnp.nan)


def _longer_step(times: Array, risk: Array, time: Array) -> Array:
    """The longer of the gaps from `time` to the risk's next jump and to its previous one."""
    gaps = jnp.stack([times - time, time - times])
    gaps = jnp.where((jnp.diff(risk, prepend=0) > _ROUNDING)[None], gaps, 0)
    nearest = jnp.where(gaps > 0, gaps, jnp.inf).min(axis=1)
    return jnp.nan_to_num(nearest, posinf=0).max()

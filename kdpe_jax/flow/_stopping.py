"""Stopping rules, as values that combine with `|` and `&`.

SC1 to SC4 are the stopping criteria of Chen, Liu and Malenica (arXiv 2603.08945).
"""

import abc
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._defaults import Defaults
from ._base import AbstractFlow, Coefficients, Field
from ._density import Density
from ._sample import Sample


class Step(NamedTuple):
    """What a rule sees after each step of the solver.

    A rule may rely on `score`, `density`, `change` and `mean`; the fields are the solver's.

    Examples:
        >>> class Effect(flow.AbstractRule):
        ...     def measure(self, step):
        ...         return kdpe.ATE()(step.density)
        ...     def fires(self, now, before):
        ...         return now > 0.1
        >>> flow.solve(problem, stop=Effect()).rule
        'Effect'
    """

    flow: AbstractFlow
    current: Coefficients
    previous: Coefficients
    field: Field
    first: Bool[Array, ""]

    @property
    def score(self) -> Float[Array, ""]:
        """P_n D at the current density."""
        return self.field.score

    @property
    def density(self) -> Density:
        """The current density."""
        return self.flow.density(self.current)

    def change(self) -> Float[Array, " rows"]:
        """The step's change in log p at each observation: infinite at the start."""
        change = self.flow.log_ratio(self.current) - self.flow.log_ratio(self.previous)
        return jnp.where(self.first, jnp.inf, change)

    def mean(self, values: Float[Array, " rows"]) -> Float[Array, ""]:
        """The sample mean, P_n."""
        weights = self.flow.weights
        return weights @ jnp.where(weights > 0, values, 0)


class AbstractRule(eqx.Module):
    """When to stop. Subclass it and write `measure` and `fires`.

    Examples:
        >>> class Small(flow.AbstractRule):
        ...     def measure(self, step):
        ...         return step.score
        ...     def fires(self, now, before):
        ...         return now < 1e-4
        >>> flow.solve(problem, stop=Small()).rule
        'Small'
    """

    @abc.abstractmethod
    def measure(self, step: Step) -> PyTree:
        """The quantities that the rule watches."""

    @abc.abstractmethod
    def fires(self, now: PyTree, before: PyTree) -> Bool[Array, ""]:
        """Whether to stop, given this step's measure and the last (infinite at the start)."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def alternatives(self) -> tuple["AbstractRule", ...]:
        """The rules joined by `|`."""
        return (self,)

    def __or__(self, other: "AbstractRule") -> "AbstractRule":
        return _Any(self.alternatives() + other.alternatives())

    def __and__(self, other: "AbstractRule") -> "AbstractRule":
        return _All((self, other))


@final
class ScoreBelow(AbstractRule):
    """The default: P_n D(p_t) <= `threshold`, which is 0.01 / n^2 unless given.

    With an adaptive solver the crossing is located within the step, and differentiated.

    Examples:
        >>> print(f"{flow.solve(problem, stop=flow.ScoreBelow(jnp.array(1e-4))).score:.0e}")
        1e-04
    """

    threshold: ArrayLike | None = None
    _numerator: float = eqx.field(
        static=True, default=Defaults.score_threshold, kw_only=True, repr=False
    )

    def level(self, sample: Sample | ArrayLike) -> Float[Array, ""]:
        """The threshold for a sample, or for this many subjects."""
        size = sample.size if isinstance(sample, Sample) else sample
        return jnp.asarray(self._level(size), float)

    def _level(self, size: Any) -> Any:
        constant, numerator = self._terms()
        return constant + numerator / size**2

    def _terms(self) -> tuple[Any, Any]:
        """The threshold is the first plus the second over n^2."""
        if self.threshold is None:
            return np.zeros(()), np.asarray(self._numerator)
        return self.threshold, np.zeros(())

    def measure(self, step: Step) -> Array:
        return step.score - self.level(step.flow.size)

    def fires(self, now: Array, before: Array) -> Array:
        return now <= 0


def _plateau(now: Array, before: Array, tolerance: ArrayLike) -> Array:
    return (now <= tolerance) | (jnp.abs(now - before) <= 0.1 * tolerance)


@final
class DensityPlateau(AbstractRule):
    """SC1: the mean squared step in log p is under `tolerance`, or moves by under a tenth of it.

    Examples:
        >>> stop = flow.ScoreBelow() | flow.DensityPlateau(1e-8)
        >>> [rule.name for rule in stop.alternatives()]
        ['ScoreBelow', 'DensityPlateau']
    """

    tolerance: float = 1e-8

    def measure(self, step: Step) -> Array:
        return step.mean(step.change() ** 2)

    def fires(self, now: Array, before: Array) -> Array:
        return _plateau(now, before, self.tolerance)


@final
class ScorePlateau(AbstractRule):
    """SC2: the score is under `tolerance`, or moves by under a tenth of it.

    Examples:
        >>> stop = flow.ScoreBelow() | flow.ScorePlateau(1e-8)
        >>> [rule.name for rule in stop.alternatives()]
        ['ScoreBelow', 'ScorePlateau']
    """

    tolerance: float = 1e-8

    def measure(self, step: Step) -> Array:
        return jnp.abs(step.score)

    def fires(self, now: Array, before: Array) -> Array:
        return _plateau(now, before, self.tolerance)


@final
class VanishingDirection(AbstractRule):
    """SC3: |D(p)|^2 / n, in the kernel's norm, is under `tolerance`.

    Examples:
        >>> stop = flow.ScoreBelow() | flow.VanishingDirection(1e-8)
        >>> [rule.name for rule in stop.alternatives()]
        ['ScoreBelow', 'VanishingDirection']
    """

    tolerance: float = 1e-8

    def measure(self, step: Step) -> Array:
        return jnp.sum(step.field.velocity**2) / step.flow.size

    def fires(self, now: Array, before: Array) -> Array:
        return now <= self.tolerance


@final
class VarianceDominated(AbstractRule):
    """SC4: the mean squared step in log p is under `tolerance`; or its mean squared distance
    from the start has passed 1 / n while a step adds under `gain` to the log-likelihood.

    Examples:
        >>> stop = flow.ScoreBelow() | flow.VarianceDominated(gain=1e-6)
        >>> [rule.name for rule in stop.alternatives()]
        ['ScoreBelow', 'VarianceDominated']
    """

    tolerance: float = 1e-8
    gain: float = eqx.field(default=1e-8, kw_only=True)

    def measure(self, step: Step) -> Array:
        change = step.change()
        distance = step.mean(step.flow.log_ratio(step.current) ** 2) * step.flow.size
        return jnp.stack([step.mean(change**2), distance, jnp.abs(step.mean(change))])

    def fires(self, now: Array, before: Array) -> Array:
        squared_step, squared_distance, gain = now
        return (squared_step <= self.tolerance) | ((squared_distance >= 1) & (gain <= self.gain))


class _AbstractCombination(AbstractRule):
    rules: eqx.AbstractVar[tuple[AbstractRule, ...]]

    def measure(self, step: Step) -> tuple:
        return tuple(rule.measure(step) for rule in self.rules)

    def each(self, now: PyTree, before: PyTree) -> Bool[Array, " rules"]:
        return jnp.stack([r.fires(n, b) for r, n, b in zip(self.rules, now, before, strict=True)])


@final
class _Any(_AbstractCombination):
    rules: tuple[AbstractRule, ...]

    def fires(self, now: PyTree, before: PyTree) -> Array:
        return self.each(now, before).any()

    @property
    def name(self) -> str:
        return f"({' | '.join(rule.name for rule in self.rules)})"

    def alternatives(self) -> tuple[AbstractRule, ...]:
        return self.rules


@final
class _All(_AbstractCombination):
    rules: tuple[AbstractRule, ...]

    def fires(self, now: PyTree, before: PyTree) -> Array:
        return self.each(now, before).all()

    @property
    def name(self) -> str:
        return " & ".join(rule.name for rule in self.rules)

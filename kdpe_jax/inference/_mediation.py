"""The estimands of a mediation study, and the means that they are functions of."""

import abc
from collections.abc import Hashable
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import as_level, printable
from ..flow import Scalar
from ._estimands import (
    AbstractContrast,
    AbstractScaledContrast,
    ArmMean,
    Estimand,
    plain_label,
)
from ._means import AbstractMeans
from ._traits import is_built_in, is_odds_ratio

# The level that sets the treatment, and the one whose mediators a subject keeps.
_World = tuple[Hashable, Hashable]


def _plain_value(value: Any) -> Hashable:
    several = isinstance(value, list | tuple | np.ndarray)
    return tuple(map(plain_label, value)) if several else plain_label(value)


@final
class MediationMeans(AbstractMeans):
    """The mean outcome under each treatment, with the mediators as another would leave them.

    Rely on the methods and on these attributes. The other fields may change.

    Attributes:
        levels: The treatment's. The first is the reference.
        controlled: The values that the mediators can be set to, each a tuple with one a mediator.

    Examples:
        >>> def interaction(means):
        ...     return means.mean(1) - means.mean(1, 0) - means.mean(0, 1) + means.mean(0)
        >>> mediation.estimate(interaction).converged
        True
    """

    means: Array | np.ndarray  # Levels by levels, then by the controlled values.
    controlled: tuple[tuple[Hashable, ...], ...] = eqx.field(static=True)

    def mean(self, level: object, under: object = None) -> Array:
        """E[Y(level, M(under))]. By default `under` is `level`, which gives E[Y(level)]."""
        return jnp.asarray(self.means[self.arm(level), self.arm(level if under is None else under)])

    def controlled_mean(self, level: object, value: Any) -> Array:
        """E[Y(level, value)], had everyone's mediator been set to `value`."""
        value = _plain_value(value)
        given = value if isinstance(value, tuple) else (value,)
        for k, known in enumerate(self.controlled):
            if len(given) == len(known) and tuple(as_level(v, known) for v in given) == known:
                return jnp.asarray(self.means[self.arm(level), len(self.levels) + k])
        listed = [one[0] if len(one) == 1 else one for one in self.controlled]
        remedy = f"Use one of {listed}, or fit" if listed else "Fit"
        raise ValueError(
            f"This fit cannot set the mediator to {value!r}. {remedy} again with "
            f"controlled=[{value!r}]."
        )


class _AbstractNatural(AbstractScaledContrast):
    design: ClassVar[str] = "fit_mediation"
    under: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)

    @abc.abstractmethod
    def worlds(self, means: AbstractMeans) -> tuple[_World, _World]: ...

    def _held(self, means: AbstractMeans, default: Hashable) -> Hashable:
        held = default if self.under is None else as_level(self.under, means.levels)
        if held not in (arms := self.arms(means)):
            raise ValueError(f"under must be one of the levels compared, {arms}; got {held!r}.")
        return means.levels[means.arm(held)]

    def means(self, density: Any, among: Hashable = None) -> tuple[Scalar, Scalar]:
        first, second = self.worlds(density)
        return density.mean(*first), density.mean(*second)


@final
class DirectEffect(_AbstractNatural):
    """The natural direct effect, E[Y(treated, M(under))] - E[Y(control, M(under))].

    The mediators stay as they would be under the level `under`, by default `control`. With that
    default it and `IndirectEffect()` add up to the `ATE`. `scale` is "difference", "ratio" or
    "odds_ratio".

    Examples:
        >>> mediation.summary(kdpe.DirectEffect(under=1))["contrast"].item()
        'Y(1, M(1)) - Y(0, M(1))'
    """

    def worlds(self, means: AbstractMeans) -> tuple[_World, _World]:
        treated, control = self.arms(means)
        held = self._held(means, control)
        return (treated, held), (control, held)


@final
class IndirectEffect(_AbstractNatural):
    """The natural indirect effect, E[Y(under, M(treated))] - E[Y(under, M(control))].

    The treatment stays at the level `under`, by default `treated`. `scale` is as in `DirectEffect`.

    Examples:
        >>> mediation.summary(kdpe.IndirectEffect(scale="ratio"))["contrast"].item()
        'Y(1, M(1)) / Y(1, M(0))'
    """

    def worlds(self, means: AbstractMeans) -> tuple[_World, _World]:
        treated, control = self.arms(means)
        held = self._held(means, treated)
        return (held, treated), (held, control)


@final
class ControlledDirectEffect(AbstractScaledContrast):
    """E[Y(treated, value)] - E[Y(control, value)], had everyone's mediator been set to `value`.

    With several mediators that is a tuple. `scale` is as in `DirectEffect`.

    Examples:
        >>> mediation.summary(kdpe.ControlledDirectEffect(0))["contrast"].item()
        'Y(1, M=0) - Y(0, M=0)'
    """

    design: ClassVar[str] = "fit_mediation"
    value: Hashable = eqx.field(static=True, converter=_plain_value)

    def means(self, density: Any, among: Hashable = None) -> tuple[Scalar, Scalar]:
        treated, control = self.arms(density)
        return density.controlled_mean(treated, self.value), density.controlled_mean(
            control, self.value
        )


@final
class ShareMediated(AbstractContrast):
    """The `IndirectEffect` with the same arguments, over the total effect.

    It lies between 0 and 1 only if the direct and indirect effects have one sign.

    Examples:
        >>> 0 < mediation.estimate(kdpe.ShareMediated()).value < 1
        True
    """

    design: ClassVar[str] = "fit_mediation"
    of_sums: ClassVar[bool] = False
    under: Hashable = eqx.field(static=True, converter=plain_label, default=None, kw_only=True)

    @property
    def indirect(self) -> IndirectEffect:
        return IndirectEffect(under=self.under, treated=self.treated, control=self.control)

    def __call__(self, means: AbstractMeans) -> Scalar:
        treated, control = self.means(means)
        return self.indirect(means) / (treated - control)


def formula_of(estimand: Estimand, means: MediationMeans) -> str:
    """A built-in estimand, in potential outcomes."""
    if not is_built_in(estimand) or isinstance(estimand, ArmMean):
        return ""
    assert isinstance(estimand, AbstractContrast)
    if isinstance(estimand, ShareMediated):
        return f"({formula_of(estimand.indirect, means)}) / total"
    if isinstance(estimand, ControlledDirectEffect):
        terms = [f"Y({level}, M={estimand.value})" for level in estimand.arms(means)]
    else:
        own = [(level, level) for level in estimand.arms(means)]
        worlds = estimand.worlds(means) if isinstance(estimand, _AbstractNatural) else own
        terms = [f"Y({level}, M({under}))" for level, under in worlds]
    if is_odds_ratio(estimand):
        terms = [f"odds of {term}" for term in terms]
    operator = " / " if estimand.log_scale else " - "
    return printable(operator.join(terms))

"""The estimands of a study with an instrument, and the means that they are functions of."""

from collections.abc import Hashable
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import position
from ..flow import Scalar
from ._estimands import AbstractContrast, AbstractEstimand, AbstractScaledContrast, plain_label
from ._means import AbstractMeans


@final
class InstrumentMeans(AbstractMeans):
    """The mean outcome and treatment under each level of the instrument.

    Rely on the methods and on these attributes. The other fields may change.

    Attributes:
        levels: The treatment's two. The first is the reference.
        instrument_levels: The instrument's two.

    Examples:
        >>> def always_takers(means):
        ...     return means.uptake(0)
        >>> 0 < instrument.estimate(always_takers).value < 1
        True
    """

    # The instrument's levels by the means of A, Y, and A (Y - centre).
    means: Array | np.ndarray
    centre: float = eqx.field(static=True)
    instrument_levels: tuple[Hashable, ...] = eqx.field(static=True)

    def uptake(self, instrument: object) -> Array:
        """The share who would take the treatment's second level, under this of the instrument."""
        return self._under(instrument)[0]

    def outcome(self, instrument: object) -> Array:
        """The mean outcome, had everyone had this level of the instrument."""
        return self._under(instrument)[1]

    def _under(self, instrument: object) -> Array:
        return jnp.asarray(self.means[position(instrument, self.instrument_levels, "instrument")])

    def complier_mean(self, level: object) -> Array:
        """The compliers' mean outcome, had they all received this level of the treatment."""
        # With D the instrument's effect on a mean, the compliers have E[Y(1)] = D[A Y] / D[A] and
        # E[Y(0)] = D[(A - 1) Y] / D[A] (Abadie, 2002).
        uptake, outcome, treated = self.means[1] - self.means[0]
        return jnp.asarray(self.centre + (treated - outcome * (1 - self.arm(level))) / uptake)

    def mean(self, level: object) -> Array:
        raise ValueError("An instrument gives no mean for everyone. Use complier_mean or outcome.")


@final
class LATE(AbstractScaledContrast):
    """The local average treatment effect: that among the compliers, whose treatment follows the
    instrument. It is the intention-to-treat effect over the first stage (Imbens and Angrist, 1994).

    `treated` and `control` are levels of the treatment. `scale` is "difference", "ratio" or
    "odds_ratio".

    Examples:
        >>> late, itt, first = instrument.summary()["value"][:3]
        >>> round(late - itt / first, 9) == 0
        True
    """

    design: ClassVar[str] = "fit_instrument"
    of_sums: ClassVar[bool] = False

    def quotient(self, view: Any) -> "tuple[IntentionToTreat, FirstStage] | None":
        if self.log_scale:
            return None
        towards = view.instrument_levels[view.arm(self.arms(view)[0])]
        return IntentionToTreat(treated=towards), FirstStage()

    def means(self, density: Any, among: Hashable = None) -> tuple[Scalar, Scalar]:
        treated, control = self.arms(density)
        return density.complier_mean(treated), density.complier_mean(control)

    def __call__(self, means: AbstractMeans) -> Scalar:
        if self.log_scale:
            return super().__call__(means)
        # The two means share a term that would cancel only to within rounding.
        sign = 2 * means.arm(self.arms(means)[0]) - 1
        return sign * IntentionToTreat()(means) / FirstStage()(means)


class _AbstractInstrumentContrast(AbstractContrast):
    design: ClassVar[str] = "fit_instrument"

    def arms(self, density: Any) -> tuple[Hashable, Hashable]:
        for level in (self.treated, self.control):
            if level is not None:
                position(level, density.instrument_levels, "instrument")
        return self._among(list(density.instrument_levels))


@final
class IntentionToTreat(_AbstractInstrumentContrast, AbstractScaledContrast):
    """The instrument's average effect on the outcome. `treated` and `control` are its levels.

    `scale` is as in `LATE`.

    Examples:
        >>> instrument.estimate(kdpe.IntentionToTreat()).value > 0
        True
    """

    def means(self, density: Any, among: Hashable = None) -> tuple[Scalar, Scalar]:
        treated, control = self.arms(density)
        return density.outcome(treated), density.outcome(control)


@final
class InstrumentMean(AbstractEstimand):
    """The mean outcome, had everyone had this `level` of the instrument."""

    design: ClassVar[str] = "fit_instrument"
    level: Hashable = eqx.field(static=True, converter=plain_label)

    def __call__(self, means: InstrumentMeans) -> Scalar:
        return means.outcome(self.level)


@final
class FirstStage(_AbstractInstrumentContrast):
    """The instrument's average effect on the treatment, whose size is the share of compliers.

    `treated` and `control` are the instrument's levels.

    Examples:
        >>> 0 < instrument.estimate(kdpe.FirstStage()).value < 1
        True
    """

    def __call__(self, means: Any) -> Scalar:
        treated, control = self.arms(means)
        return means.uptake(treated) - means.uptake(control)


@final
class ComplierMean(AbstractEstimand):
    """The compliers' mean outcome, had they all received the treatment's `level`.

    Examples:
        >>> low, high = instrument.estimate([kdpe.ComplierMean(0), kdpe.ComplierMean(1)]).value
        >>> bool(round(high - low - instrument.estimate(kdpe.LATE()).value, 9) == 0)
        True
    """

    design: ClassVar[str] = "fit_instrument"
    of_sums: ClassVar[bool] = False
    level: Hashable = eqx.field(static=True, converter=plain_label)

    def __call__(self, means: Any) -> Scalar:
        return means.complier_mean(self.level)

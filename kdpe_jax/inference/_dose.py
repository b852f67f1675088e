"""The estimand of a dose-response curve."""

import numbers
from collections.abc import Hashable
from typing import Any, ClassVar, final

import equinox as eqx

from ..flow import Scalar
from ._estimands import AbstractScaledContrast


@final
class DoseEffect(AbstractScaledContrast):
    """The smoothed dose-response curve at the dose `treated`, against that at the dose `control`.

    `degree` is as in `DoseFit.curve`, and `scale` is "difference", "ratio" or "odds_ratio".

    Examples:
        >>> round(dose.estimate(kdpe.DoseEffect(treated=1, control=0, degree=1)).value)
        1
    """

    design: ClassVar[str] = "fit_dose"
    degree: int | None = eqx.field(static=True, default=None, kw_only=True)

    def arms(self, density: Any) -> tuple[Hashable, Hashable]:
        doses = self.treated, self.control
        if not all(isinstance(dose, numbers.Real) for dose in doses) or doses[0] == doses[1]:
            raise ValueError(
                "DoseEffect needs two different doses, such as DoseEffect(treated=10, control=0); "
                f"got {doses}. For policies, use kdpe.ATE."
            )
        return doses

    def means(self, density: Any, among: Hashable = None) -> tuple[Scalar, Scalar]:
        treated, control = density.curve(self.arms(density), self.degree)
        return treated, control

"""The object that `fit_parameter` returns."""

from typing import Any, Literal

import pandas as pd

from ..._support import printable
from ...estimation import Estimands, Estimate, Null
from ...results import Result
from ._design import ParameterDesign
from ._entries import Entry


class ParameterFit(Result[ParameterDesign]):
    """A debiased parameter, made by `kdpe.fit_parameter` or `kdpe.load`. Print it for a summary.

    An estimand is any function of what the parameter returns, such as `lambda p: p["b"] / p["a"]`.
    A method that is given none takes the parameter's first number. Once saved or pickled it holds
    no code, and so has no subgroups.

    Examples:
        >>> list(parameter.overlap())
        ['rows', 'r_squared', 'effective_size', 'unsupported']
    """

    _design_type = ParameterDesign

    def estimate(
        self,
        estimand: Estimands | None = None,
        *,
        level: float = 0.95,
        null: Null = None,
        variance: Literal["flow", "influence"] = "flow",
        population: bool = True,
    ) -> Estimate:
        """The parameter, or any function of what it returns. The options are as in `Fit.estimate`.

        A mapping's numbers are estimated jointly, in its order. With `population=False` the rows'
        own parts in every mean are taken as fixed, and only the regressions' errors are left.
        """
        estimand = self._whole() if estimand is None else estimand
        return super().estimate(
            estimand, level=level, null=null, variance=variance, population=population
        )

    def bootstrap(self, estimand: Estimands | None = None, **options: Any) -> Estimate:
        """As `Fit.bootstrap`, of the parameter's first-order expansion.

        For the skew of a ratio, let the parameter return its parts and divide them in `estimand`.
        """
        return super().bootstrap(self._whole() if estimand is None else estimand, **options)

    def _whole(self) -> Estimands:
        first = self._repeats[0]
        data = first.design.data
        is_named = isinstance(first.view, dict)
        return first.design.default_estimands(first) if is_named else Entry(data.name)

    def overlap(self) -> pd.DataFrame:
        """A row for each regression and arm: its rows, its held-out R-squared, its effective size
        under its weights, and the share of its queries that have hardly any row like them.
        """
        return self._repeats[0].design.overlap.copy()

    def details(self, *, level: float = 0.95) -> str:
        """The printed summary in full, then each regression's fit and overlap."""
        table = self.overlap().to_string(float_format="{:,.3f}".format)
        return "\n".join([super().details(level=level), "", *map(printable, table.splitlines())])

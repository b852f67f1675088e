"""The objects that `fit_longitudinal` and `fit_dose` return."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..._support import announce
from ...inference import Estimand
from ...reporting import draw_dose_curve, draw_doses, draw_followers, draw_learners, draw_risks
from ...results import Result
from ._data import History
from ._design import AbstractPolicyDesign, DoseDesign, LongitudinalDesign
from ._learners import last_outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Draw = Callable[["Figure"], None]
_DOSES = 41
_SHOWN = (0.025, 0.975)


class _PolicyFit(Result[AbstractPolicyDesign]):
    @property
    def _data(self) -> History:
        return self._repeats[0].design.data

    def overlap(self) -> pd.DataFrame:
        """A row for each policy and period.

        Of those `at_risk`, the `followers` have so far received only what the policy could have
        given, and some are then `censored`. The rest have inverse-probability weights, with an
        `effective_size` and a `largest_weight`. `unsupported` is the share of those who followed
        it until now that are hardly ever seen with what it gives next.
        """
        return self._repeats[0].design.support.table()

    def policy_weights(self) -> pd.DataFrame:
        """Each person's inverse-probability weight, untruncated, for each policy and period.

        It is 0 once they have strayed or left. The flow never divides by these.
        """
        data = self._data
        (rows, index) = self._shown_rows()
        steps = self._repeats[0].design.support.steps[: len(data.policies)]
        weights = np.array([step.weights[rows] for regime in steps for step in regime])
        columns = pd.MultiIndex.from_product(
            [data.policies, data.labels], names=["policy", "period"]
        )
        return pd.DataFrame(weights.T, index, columns)

    def _band(
        self, function: Any, name: str, column: str, level: float
    ) -> tuple[dict[str, Any], tuple[str, ...]]:
        """The columns of a table of a function's entries, and its warnings."""
        function.__name__ = name
        bounds = self._data.two_values or (-np.inf, np.inf)
        whole = self._estimate(function, level)
        return {column: np.clip(whole.value, *bounds)} | whole._band_columns(bounds), whole.warnings


class LongitudinalFit(_PolicyFit):
    """Debiased means under policies, made by `kdpe.fit_longitudinal` or `kdpe.load`. Print it for
    a summary.

    Its estimands are `kdpe.ATE()` and its like with policies for levels,
    `kdpe.RiskDifference(at=...)` and its like with periods for times, or any function of
    `PolicyMeans`. With repeated cross-fitting, estimates average over the splits, while the
    diagnostics describe the first.

    Examples:
        >>> list(longitudinal.overlap())[:4]
        ['at_risk', 'followers', 'censored', 'effective_size']
    """

    _design_type = LongitudinalDesign

    def curves(self, at: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each `policy` and `period`, with the `risk` of the event by then.

        `low` to `high` is the interval in one period. `band_low` to `band_high` covers that
        policy's risks in all of them at once. `at` names some periods, in place of all.
        """
        data = self._data
        tables = []
        warnings = []
        periods = [data.labels[end] for end in data.ends] if at is None else np.unique(at).tolist()
        if not periods:
            raise ValueError("at is empty. Give at least one period, or leave it out.")
        for name in data.policies:

            def risks(means: Any, name: Hashable = name) -> Any:
                return means.risk(name, periods)

            columns, own = self._band(risks, f"the risk under {name!r}", "risk", level)
            tables.append(pd.DataFrame({"policy": name, "period": periods} | columns))
            warnings += own
        announce(dict.fromkeys(warnings))
        return pd.concat(tables, ignore_index=True)

    curve = curves

    def plot(
        self,
        kind: Literal["curves", "effects", "compare", "overlap", "learners", "flow"] | None = None,
        *,
        estimand: Estimand | None = None,
        level: float = 0.95,
        labels: Any = None,
        width: Any = None,
    ) -> "Figure":
        """A matplotlib figure: the `curves`, a plot of `summary` or `compare`, or a diagnostic.

        The default is "curves" under events, and otherwise "effects". "compare" and "flow" take an
        `estimand`. All four take a confidence `level`.
        """
        kind = kind or ("curves" if self._data.horizons else "effects")
        return self._plot(kind, estimand, level, labels, width)

    def _curves(self) -> list[str]:
        return ["curves"] if self._data.horizons else []

    _E_VALUE = (
        f"{_PolicyFit._E_VALUE} Here the treatment is a whole policy, so that is the strength of "
        "confounding over all periods together."
    )

    def _plots_at(self, level: float) -> dict[str, _Draw]:
        return super()._plots_at(level) | {
            "curves": lambda figure: draw_risks(figure, self.curves(level=level), level)
        }

    def _plots(self) -> dict[str, _Draw]:
        scores = self._repeats[0].predictions.scores
        shown = {*self._repeats[0].design.learned_parts().values(), last_outcome(self._data)}
        some = {name: listed for name, listed in scores.items() if name in shown}
        return super()._plots() | {
            "learners": lambda figure: draw_learners(figure, some),
            "overlap": lambda figure: draw_followers(figure, self.overlap()),
        }


class DoseFit(_PolicyFit):
    """Debiased means under policies for a dose, made by `kdpe.fit_dose` or `kdpe.load`. Print it
    for a summary.

    Its estimands are `kdpe.ATE()` and its like, with policies for levels, `kdpe.DoseEffect`, or
    any function of `PolicyMeans`.

    Examples:
        >>> list(dose.curves([0, 1]))[:5]
        ['dose', 'mean', 'se', 'low', 'high']
    """

    _design_type = DoseDesign

    def curves(
        self, at: Any = None, *, degree: int | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The smoothed dose-response curve: a row for each `dose`, with its `mean`.

        The parameter is not E[Y(dose)] itself, which has no root-n estimate. It is the spline or
        polynomial nearest to that in mean square over the sample's doses. `low` to `high` covers it
        at one dose, and `band_low` to `band_high` at all of these at once.

        Args:
            at: The doses. Default: evenly spaced over the middle 95% of those seen.
            degree: 1, 2 or 3 for a polynomial. Default: a natural cubic spline with four knots.
            level: The confidence level.
        """
        doses = at
        if doses is None:
            low, high = np.quantile(self._data.curve_doses, _SHOWN)
            doses = np.linspace(low, high, _DOSES)
        if not (doses := np.ravel(doses)).size:
            raise ValueError("The list of doses is empty. Give at least one, or leave it out.")
        columns, warnings = self._band(lambda m: m.curve(doses, degree), "the curve", "mean", level)
        announce(warnings)
        return pd.DataFrame({"dose": doses} | columns)

    def curve(
        self, doses: Any = None, *, degree: int | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The same as `curves`, under its earlier name."""
        return self.curves(doses, degree=degree, level=level)

    def plot(
        self,
        kind: Literal["curves", "curve", "effects", "compare", "overlap", "learners", "flow"]
        | None = None,
        *,
        estimand: Estimand | None = None,
        level: float = 0.95,
        labels: Any = None,
        width: Any = None,
    ) -> "Figure":
        """A matplotlib figure: the `curves`, a plot of `summary` or `compare`, or a diagnostic.

        The default is "curves" if the fit has one. "compare" and "flow" take an `estimand`.
        Those three and "effects" take a confidence `level`.
        """
        return self._plot(
            kind or ("effects" if self._data.pairs is None else "curves"),
            estimand,
            level,
            labels,
            width,
        )

    def _curves(self) -> list[str]:
        return [] if self._data.pairs is None else ["curve"]

    def _plots_at(self, level: float) -> dict[str, _Draw]:
        data = self._data
        doses = data.given[0, data.weights > 0]
        return super()._plots_at(level) | {
            "curves": lambda f: draw_dose_curve(
                f, self.curves(level=level), doses, data.roles, level
            )
        }

    def _plots(self) -> dict[str, _Draw]:
        data = self._data
        doses = {name: data.assigned(0, k)[0] for k, name in enumerate(data.policies)}
        return super()._plots() | {
            "overlap": lambda figure: draw_doses(figure, doses, data.weights, data.treatments[0])
        }

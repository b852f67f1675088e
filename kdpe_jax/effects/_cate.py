"""The conditional average treatment effect, with its checks."""

import functools
import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, final

import numpy as np
import pandas as pd
from scipy import stats

from .._support import announce, require_count
from ..estimation import Estimate, some_names
from ..inference import AbstractContrast, Estimand, is_of_harm, label
from ..reporting import (
    draw_along,
    draw_checks,
    draw_importance,
    number,
    p_value_words,
    paragraphs,
    titled_figure,
    with_interval,
)
from ..tables import (
    Columns,
    Encoding,
    NotEstimable,
    any_numbers,
    as_names,
    first_row,
    require_same_rows,
)
from ._checks import Evidence, Ranking, sorted_groups
from ._importance import bins_of, importance
from ._model import EffectModel, learned
from ._sample import FOLDS, as_columns, inflation
from ._saved import saved, write_saved
from ._scores import Question, direction_text, origin_of, sign_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHARES = np.arange(1, 21) / 20
_LEAST_IN_A_GROUP = 10
_PANELS = 6
_COMPARED_ROWS = 200


@final
@saved
@dataclass(frozen=True, repr=False, eq=False)
class ConditionalEffect:
    """What `Fit.cate` returns. Print it for a summary.

    Each check compares a prediction with the outcomes of rows that did not shape it. Give one a
    `score` to check your own instead: a covariate's name, or a number for each row of the table.
    That must not have been fitted to those rows' outcomes.
    """

    _model: EffectModel
    _encoding: Encoding
    _values: np.ndarray
    _labels: pd.Index
    _counted: np.ndarray
    _held_out: np.ndarray
    _evidence: Evidence
    _sign: int
    _origin: str
    _title: str

    @property
    def average(self) -> Estimate:
        """The fit's own estimate, which is the mean of the table's effects."""
        return self._evidence.average

    @property
    def by(self) -> list[str]:
        """The covariates that new rows need."""
        return self._encoding.names

    @property
    def converged(self) -> bool:
        return self.average.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.average.warnings

    @property
    def p_value(self) -> float:
        """Of the test that the effect does not vary: one-sided, of the `calibration` slope."""
        slope = self.calibration()
        return float(stats.t.sf(slope.value / slope.se, slope._freedom)) if slope.se > 0 else 1.0

    def predict(self, rows: Any = None) -> pd.DataFrame:
        """The `effect` at each of these `rows`, with its `se`, and an interval `low` to `high`.

        With no `rows` they are the table's, each with its fold held out. Rows that are given are
        taken as new, so the table's own would not be held out.

        An interval is for the mean effect among people with that row's covariates, not for one
        person's. They cover at their level on average over people, and less often at unusual ones.
        """
        values = self._values
        labels = self._labels
        if rows is not None:
            values, labels, warnings = self._encoding.read(rows)
            announce(warnings)
        if not self.converged:
            announce(self.warnings)
        effect, variance = self._model.with_variance(values)
        if rows is None:
            effect[self._counted] = self._held_out
        se = np.sqrt(variance + self.average.se**2)
        bounds = self.average._entries[0].bounds
        effect = effect.clip(*bounds)
        low = np.clip(effect - self.average._multiple * se, *bounds)
        high = np.clip(effect + self.average._multiple * se, *bounds)
        return pd.DataFrame({"effect": effect, "se": se, "low": low, "high": high}, labels)

    def calibration(self, score: Any = None) -> Estimate:
        """The slope of the true effect on the predicted one.

        At 1 the predictions are calibrated. Above it they vary too little, and below it too much.
        At 0 or less they show no variation: a negative slope is noise, not a reversed effect.
        """
        evidence, predicted = self._checked(score)
        return evidence.slope(predicted)

    def groups(self, count: int = 5, *, score: Any = None) -> pd.DataFrame:
        """The average effect in `count` groups, from the lowest prediction to the highest.

        `predicted` is a group's mean prediction, and `value` what its outcomes show. Rows that tie
        stay together, so there may be fewer groups. `band_low` to `band_high` covers all at once.
        """
        require_count("count", count, 2)
        if count > (most := len(self._held_out) // _LEAST_IN_A_GROUP):
            raise ValueError(f"count must be at most {most:,} for these rows; got {count}.")
        evidence, predicted = self._checked(score)
        ranks = evidence.sample.percentiles(predicted) if score is None else predicted
        groups = sorted_groups(ranks, evidence.sample.weights, count)
        index = pd.RangeIndex(1, groups.max() + 2, name="group")
        return _group_table(evidence, groups, predicted, index)

    def rate(
        self,
        score: Any = None,
        *,
        weighting: Literal["autoc", "qini"] = "autoc",
        against: Any = None,
    ) -> Estimate:
        """The rank-weighted average effect: the area under one of the `curves`, as in grf.

        It is above 0 if those who are ranked first benefit more than the average person does.

        Args:
            score: A priority, highest first. Default: the predicted benefit.
            weighting: "autoc" is the area under the TOC, which best finds a few who benefit much.
                "qini" is that under the Qini curve, for variation that is spread over everyone.
            against: Another priority, whose area is subtracted.
        """
        if not isinstance(weighting, str) or weighting not in ("autoc", "qini"):
            raise ValueError(f'weighting must be "autoc" or "qini"; got {weighting!r}.')
        evidence, ranking = self._ranked(score)
        other = None if against is None else Ranking(self._numbers(against, "against"))
        is_qini = weighting == "qini"

        def area(weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
            less = 0.0 if other is None else other.rate(weights, scores, is_qini=is_qini)
            return np.array([ranking.rate(weights, scores, is_qini=is_qini) - less])

        name = ("Qini" if is_qini else "AUTOC") + " difference" * (other is not None)
        return evidence.resampled(area, name)

    def curves(self, score: Any = None) -> pd.DataFrame:
        """The TOC and Qini curves, by the `share` who are treated first. `score` is as in `rate`.

        "toc" is the mean benefit in that share, less everyone's. "qini" is the share times that:
        the gain per person over treating as many at random. The band covers a whole curve at once.
        """
        evidence, ranking = self._ranked(score)
        shares = _SHARES[:-1]
        gains = functools.partial(ranking.gains, shares=shares)
        found = evidence.resampled(gains, [f"{share:g}" for share in shares])
        columns = {"value": found.value} | found._band_columns((-np.inf, np.inf))
        qini = pd.DataFrame(columns, pd.Index(shares, name="share"))
        numbers = qini.columns.drop("converged")
        qini.loc[1.0] = dict.fromkeys(numbers, 0.0) | {"converged": self.converged}
        toc = qini.assign(**{name: qini[name] / _SHARES for name in numbers})
        return pd.concat({"toc": toc, "qini": qini}, names=["curve"])

    def importance(self) -> pd.DataFrame:
        """Which covariates matter, the most important first.

        `share` is each one's part in the predictions' variation, however slight or false that is.
        `value` is the variance of the effect that held-out rows confirm is due to it. Covariates
        that are much alike share the credit, and none is shown to cause the variation.
        """
        return self._importance.copy()

    @functools.cached_property
    def _importance(self) -> pd.DataFrame:
        return importance(self._model, self._encoding, self._values[self._counted], self._evidence)

    def along(self, covariate: Hashable) -> pd.DataFrame:
        """As `groups`, for the levels or ranges of one covariate, whose mean in each is `at`.

        The other covariates vary with it as they do in the table.
        """
        if (name := str(covariate)) not in self.by:
            raise ValueError(f"covariate must be one of {self.by}; got {covariate!r}.")
        evidence = self._evidence._replace(inflation=1.0)
        x = self._values[self._counted]
        groups, labels, means = bins_of(self._encoding, name, x, evidence.sample)
        table = _group_table(evidence, groups, self._held_out, pd.Index(labels, name=name))
        table.insert(0, "at", means)
        return table

    def plot(
        self,
        kind: Literal["checks", "covariates", "importance"] = "checks",
        *,
        score: Any = None,
        covariates: Hashable | Iterable[Hashable] = None,
    ) -> "Figure":
        """A matplotlib figure.

        "checks" has the `groups` and the `curves`, of any `score`. "covariates" has the effect
        `along` those named, or else the six most important. "importance" has their shares.
        """
        if kind not in (kinds := ["checks", "covariates", "importance"]):
            raise ValueError(f"kind must be one of {kinds}; got {kind!r}.")
        for argument, given, own in (("score", score, 0), ("covariates", covariates, 1)):
            if given is not None and kind != kinds[own]:
                raise ValueError(f"Only the plot {kinds[own]!r} takes {argument}. Leave it out.")
        if kind == "checks":
            count = min(5, len(self._held_out) // _LEAST_IN_A_GROUP)
            tables = {"groups": self.groups(count, score=score), "curves": self.curves(score)}
            draw = functools.partial(
                draw_checks, **tables, average=self.average, is_own=score is None
            )
        elif kind == "covariates":
            names = self._importance.index[:_PANELS] if covariates is None else as_names(covariates)
            panels = list(map(self.along, names))
            draw = functools.partial(draw_along, tables=panels, average=self.average)
        else:
            draw = functools.partial(draw_importance, table=self._importance)
        return titled_figure(draw, self._title, self.converged)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `kdpe.load` reads. It holds the rows' covariates, and no code."""
        write_saved(path, self)

    def _checked(self, score: Any) -> tuple[Evidence, np.ndarray]:
        if score is None:
            return self._evidence, self._held_out
        return self._evidence._replace(inflation=1.0), self._numbers(score, "score")

    def _ranked(self, score: Any) -> tuple[Evidence, Ranking]:
        evidence, values = self._checked(score)
        if score is None:
            values = evidence.sample.percentiles(self._sign * values)
        return evidence.times(self._sign), Ranking(values)

    def _numbers(self, given: Any, argument: str) -> np.ndarray:
        remedy = (
            f"{argument} must be a number for each of the table's {len(self._labels):,} rows, or "
            "the name of a covariate of numbers in by."
        )
        if isinstance(given, str):
            if not (numeric := self._encoding.positions(given, "number")):
                raise ValueError(f"{remedy} {given!r} is not one.")
            return self._values[self._counted, numeric[0]]
        if np.shape(given) != (len(self._labels),):
            raise ValueError(f"{remedy} Its shape is {np.shape(given)}.")
        require_same_rows(given, self._labels, argument)
        if (numbers := any_numbers(Columns({argument: given})[argument])) is None:
            raise ValueError(f"{remedy} It holds labels.")
        if (gaps := np.isnan(numbers) & self._counted).any():
            raise ValueError(f"{remedy} It is missing in {first_row(gaps)}.")
        if np.ptp(numbers[self._counted]) == 0:
            raise ValueError(f"{argument} is the same in every row, so it ranks nobody.")
        self._refuse_own(numbers[self._counted], argument)
        return numbers[self._counted]

    def _refuse_own(self, numbers: np.ndarray, argument: str) -> None:
        rows = self._evidence.sample.reference[:_COMPARED_ROWS]
        for own in (self._held_out[rows], self._model(self._values[self._counted][rows])):
            if np.abs(np.abs(numbers[rows]) - np.abs(own)).max() < 1e-3 * np.ptp(own):
                raise ValueError(
                    f"{argument} is this model's own prediction, which was fitted to these rows' "
                    "outcomes and would pass too easily. Leave it out, for a fair check."
                )

    def _lines(self) -> list[str]:
        weights = self._evidence.sample.weights
        ends = np.quantile(self._held_out, [0.1, 0.9], weights=weights, method="inverted_cdf")
        low, high = (number(end, self.average.se) for end in ends)
        verdict = "Held-out rows show that the effect varies"
        if not self.p_value < 1 - self.average.level:
            verdict = (
                "Held-out rows do not show that the effect varies, so that spread may be noise"
            )
        p_value = p_value_words(self.p_value)
        return [
            f"By {some_names(self.by)}: the middle 80% of predicted effects are {low} to {high}.",
            f"{verdict} (one-sided {p_value}).",
            f"Calibration slope, ideally 1: {with_interval(self.calibration(), sign='')}.",
            f"Rank-weighted average effect (AUTOC): {with_interval(self.rate())}.",
        ]

    def __repr__(self) -> str:
        return paragraphs(self.average, [*self._lines(), direction_text(self._sign)])


def _group_table(
    evidence: Evidence, groups: np.ndarray, predicted: np.ndarray, index: pd.Index
) -> pd.DataFrame:
    """A group of a few rows, or of one cluster, has only its share and its prediction."""
    sample = evidence.sample
    shares = np.bincount(groups, sample.weights)
    means = np.bincount(groups, sample.weights * predicted) / shares
    table = pd.DataFrame({"share": shares, "predicted": means})
    clusters = pd.Series(sample.units).groupby(groups).nunique()
    kept = np.flatnonzero((np.bincount(groups) >= _LEAST_IN_A_GROUP) & (clusters > 1))
    positions = np.full(len(index), -1)
    positions[kept] = np.arange(len(kept))
    columns = ["value", "se", "low", "high", "p_value", "converged", "band_low", "band_high"]
    shown = pd.DataFrame(columns=pd.Index(columns), dtype=float)
    if len(kept):
        found = evidence.group_means(positions[groups], list(map(str, index[kept])))
        shown = pd.DataFrame(as_columns(found) | found._band_columns((-np.inf, np.inf)), kept)
    table = table.join(shown.drop(columns="converged"))
    return table.assign(converged=evidence.average.converged).set_axis(index)


def conditional_effect(
    question: Question, estimand: Estimand, *, better: str | None, level: float
) -> ConditionalEffect:
    """The arguments are those of `Fit.cate`. Call it inside `computing()`."""
    sign = sign_of(better, is_of_harm(estimand))
    first = question.repeats[0]
    if not (first.design.is_sum(estimand, first) and first.design.has_effects(estimand, first)):
        raise NotEstimable(
            f"{label(estimand)} is not a mean over everyone of their own effects, so it has no "
            "conditional effect. Use a difference between two levels, such as kdpe.ATE(), "
            "RiskDifference or IntentionToTreat, or else heterogeneity or summary(by=...)."
        )
    levels = estimand.arms(first.view) if isinstance(estimand, AbstractContrast) else ()
    average, scores = question.scored(estimand, levels, level)
    precision = question.precision(levels)
    model, held_out = learned(question, scores, precision)
    sample = question.sample
    x = question.x[sample.reference]
    departures = [model.without(fold, x) - model.fold_averages[fold] for fold in range(FOLDS)]
    evidence = Evidence(
        sample=sample,
        scores=scores.values,
        unsettled=np.vstack([scores.unsettled, scores.doubt]),
        precision=precision,
        average=average,
        inflation=inflation(np.array(departures), sample.weights[sample.reference]),
    )
    return ConditionalEffect(
        _model=model,
        _encoding=question.encoding,
        _values=question.values,
        _labels=question.labels,
        _counted=question.counted,
        _held_out=held_out,
        _evidence=evidence,
        _sign=sign,
        _origin=origin_of(question.data),
        _title=question.title,
    )

"""Each subject's doubly robust score: a noisy number whose mean, given covariates, is their effect.

It is the estimand plus their value of its efficient influence function (van der Laan, 2006;
Kennedy, 2023). The regressions are the cross-fitted ones that the flows start at.
The flows' part is to set the scores' mean, which is the fit's own estimate.
"""

import hashlib
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..estimation import (
    AbstractDesign,
    CrossFitEstimator,
    Estimate,
    Settings,
    between_tables,
    by_imputation,
    imputation_slices,
    pooled_estimate,
)
from ..inference import Estimand
from ..nuisance import Predictions, core_count, preparation, ridge
from ..reporting import title_of
from ..tables import Encoding, NotEstimable, Subjects, as_names
from ._sample import Sample

_CLIP_WITHOUT_ARMS = 0.01
_PENALTIES = np.logspace(-1, 4, 6)


class Scores(NamedTuple):
    """Of one estimand, by the rows of a `Sample`.

    Attributes:
        learned: The learners' own prediction of the `values`, less its mean in each of their folds.
            That mean would be lowest where the fold's own outcomes are highest.
        borrowed: That prediction at the flows' start. Under poor overlap it is the better one, but
            has seen every outcome.
        unsettled: Under poor overlap, how far the `values` move from each rival start.
        doubt: One more such move, for whatever else the fit's own standard error allows.
    """

    values: np.ndarray
    learned: np.ndarray
    borrowed: np.ndarray
    unsettled: np.ndarray
    doubt: np.ndarray

    def less(self, other: "Scores") -> "Scores":
        return Scores(*(own - others for own, others in zip(self, other, strict=True)))


class Question(NamedTuple):
    """A fit, and the covariates that its effect is to be a function of.

    Attributes:
        rows: Those that the fit shows.
        values: The covariates' columns in them.
        labels: Those rows' labels.
        counted: Which of them are the `sample`.
        may_use_learned: Whether the learners' own effect is held out, and of these covariates only.
    """

    repeats: Sequence[CrossFitEstimator]
    sample: Sample
    encoding: Encoding
    rows: np.ndarray
    values: np.ndarray
    labels: pd.Index
    counted: np.ndarray
    may_use_learned: bool
    title: str
    jobs: int

    @classmethod
    def of(
        cls,
        repeats: Sequence[CrossFitEstimator],
        settings: Settings,
        by: Any,
        shown: tuple[np.ndarray, pd.Index],
    ) -> Self:
        design = repeats[0].design
        data = design.data
        if reason := design.why_no_scores():
            raise NotEstimable(reason)
        sample = Sample.of(data, settings.seed)
        counted = data.weights > 0
        covariates = data.covariates
        varies = np.ptp(covariates.values[counted], axis=0) > 0
        varying = [one for one, flag in zip(covariates.columns, varies, strict=True) if flag]
        every = list(dict.fromkeys(column.source for column in varying if column.used))
        # A cluster's level is held out whole, and new rows are in other clusters.
        names = [name for name in every if name != data.roles.get("cluster")]
        if by is not None:
            names = covariates.named(as_names(by), "by")
        for name in set(names) - {column.source for column in varying}:
            raise NotEstimable(f"{name!r} is the same in every row here. Leave it out of by.")
        if not names:
            raise NotEstimable("No covariate varies here, so no effect can. Fit again with some.")
        _require_observed(repeats, names)
        encoding, values = Encoding.of(covariates, names, counted)
        rows, labels = shown
        is_held_out = design.holds_out_effects and design.predictions.folds is not None
        return cls(
            repeats=repeats,
            sample=sample,
            encoding=encoding,
            rows=rows,
            values=values[rows],
            labels=labels,
            counted=counted[rows],
            may_use_learned=is_held_out and set(every) <= set(names),
            title=title_of(design.wording(repeats[0]), settings),
            jobs=core_count(settings.learners and settings.learners.n_jobs),
        )

    @property
    def data(self) -> Subjects:
        return self.repeats[0].data

    @property
    def x(self) -> np.ndarray:
        return self.values[self.counted]

    def scored(
        self, estimand: Estimand, levels: Sequence[Hashable], level: float
    ) -> tuple[Estimate, Scores]:
        """Of a sum of means under some `levels`, averaged over the repeats.

        What the flows add to the scores' mean, and to its variance, is shared among the rows as a
        fluctuation of the regressions would be: by their inverse probabilities.
        """
        average = pooled_estimate(self.repeats, estimand, level)
        own = []
        unsettled = []
        for repeat in self.repeats:
            design = repeat.design.of_effects()
            predictions = repeat.predictions
            values, borrowed = self._terms(design, predictions.start, estimand)
            learned = (
                self._terms(design, predictions, estimand)[1] if predictions.starts else borrowed
            )
            own.append([values, self._less_fold_means(learned, predictions.folds), borrowed])
            unsettled += [
                self._terms(design, one, estimand)[0] - values for one in predictions.rivals
            ]
        values, learned, borrowed = np.mean(own, axis=0)
        weights = self.sample.weights
        shares = self._inverse_probability(levels)
        shares /= weights @ shares
        moves = np.reshape(unsettled, (-1, len(values))) / math.sqrt(len(own))
        by_table = [np.mean(own[place], axis=0)[0] for place in imputation_slices(self.repeats)]
        moves = np.vstack([moves, between_tables(np.array(by_table))])
        values = values + shares * (average.value - weights @ values)
        variance = self.sample.covariance(weights * (values - average.value)).item()
        variance += np.sum((moves @ weights) ** 2)
        return average, Scores(
            values=values,
            learned=learned,
            borrowed=borrowed,
            unsettled=moves,
            doubt=shares * math.sqrt(max(average.se**2 - variance, 0)),
        )

    def _less_fold_means(self, values: np.ndarray, folds: np.ndarray | None) -> np.ndarray:
        weights = self.sample.weights
        if folds is None:
            return values - weights @ values
        own = pd.factorize(folds[self.data.weights > 0])[0]
        return values - (np.bincount(own, weights * values) / np.bincount(own, weights))[own]

    def _terms(self, design: AbstractDesign, start: Predictions, estimand: Estimand) -> np.ndarray:
        """The scores, above the learners' part of them."""
        model = design.model(predictions=start, clip=self._clip)
        reading = design.read(estimand, model.plug_in())
        terms = model.efficient(model.initial_state(), reading.gradient)
        rows = np.flatnonzero(self.data.weights > 0)
        weights = np.asarray(model.weights)[rows]
        learned = reading.value + np.asarray(terms.covariates)[rows] / weights
        return np.array([learned + np.asarray(terms.regressions)[rows] / weights, learned])

    @property
    def _clip(self) -> float:
        """5 / (root n log n) (Gruber et al., 2022), but well under a rare arm's share."""
        if self.repeats[0].design.baseline_probability is None:
            return _CLIP_WITHOUT_ARMS
        rows = len(self.sample.weights)
        shares = np.bincount(self.data.treatment, self.data.weights) / self.data.weights.sum()
        return min(5 / (math.sqrt(rows) * math.log(rows)), shares[shares > 0].min() / 4)

    def _inverse_probability(self, levels: Sequence[Hashable]) -> np.ndarray:
        """Summed over these levels. It is 1 if they are not arms, as policies are not."""
        data = self.data
        probability = self.repeats[0].design.baseline_probability
        if probability is None or not levels or not set(levels) <= set(data.levels):
            return np.ones(len(self.sample.weights))
        arms = list(map(data.levels.index, levels))
        return np.sum(1 / probability[data.weights > 0][:, arms].clip(self._clip), axis=1)

    def precision(self, levels: Sequence[Hashable]) -> np.ndarray:
        """Of each score for a contrast of these levels, up to a factor: 1 / (1 / g_1 + 1 / g_0).

        Weighting by it is the R-learner's way with poor overlap (Nie and Wager, 2021). It would
        change what is estimated if it depended on other covariates than the effect does.
        """
        variance = self._inverse_probability(levels)
        used = {column.source for column in self.data.covariates.columns if column.used}
        if used <= set(self.encoding.names) or np.ptp(variance) == 0:
            return 1 / variance
        x = self.x
        z = preparation(x)(x)
        design = np.hstack([z, np.minimum(z**2, 9)])
        rows = self.sample.reference
        logs = np.log(variance[rows])[:, None]
        fitted = ridge(design[rows], logs, np.ones(len(rows)), _PENALTIES).predict(design)[:, 0]
        return np.exp(-fitted.clip(logs.min(), logs.max()))


def sign_of(better: str | None, is_harm: bool) -> int:
    """What turns an effect into a benefit."""
    if better is None:
        return -1 if is_harm else 1
    if not isinstance(better, str) or better not in ("higher", "lower"):
        raise ValueError(f'better must be "higher" or "lower"; got {better!r}.')
    return 1 if better == "higher" else -1


def direction_text(sign: int, *, has_remedy: bool = True) -> str:
    taken, other = ("Higher", "lower") if sign > 0 else ("Lower", "higher")
    remedy = f' If they are not, pass better="{other}".'
    return f"{taken} outcomes were taken as better." + remedy * has_remedy


def origin_of(data: Subjects) -> str:
    """Tells one study, or one subgroup, from another."""
    digest = hashlib.sha256(repr(sorted(data.roles.items())).encode())
    for values in (data.treatment, data.weights, data.covariates.values):
        digest.update(np.ascontiguousarray(values, float).data)
    return digest.hexdigest()


def _require_observed(repeats: Sequence[CrossFitEstimator], names: Sequence[str]) -> None:
    """Scores are averaged over the imputed tables, so what they are regressed on must not vary."""
    first, *others = (own[0].data for own in by_imputation(repeats))
    if any(not np.array_equal(data.weights, first.weights) for data in others):
        raise NotEstimable("This subgroup's members were imputed. Use heterogeneity.")

    def varies(name: str) -> bool:
        return any(
            not one.covariates.decoded(name).equals(first.covariates.decoded(name))
            for one in others
        )

    if imputed := list(filter(varies, names)):
        raise NotEstimable(
            f"The covariates {imputed} were imputed, so some people have no one value to predict "
            "from. Name only complete covariates in by, or use heterogeneity."
        )

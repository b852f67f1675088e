"""The object that `fit` returns."""

import functools
import inspect
import os
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._support._warnings import announce
from ..flow import Density
from ..inference._estimands import ATE, RiskRatio
from ..inference._learned import KernelWeights
from . import _diagnostics, _report, _storage, _subgroups, _summary
from ._bootstrap import resample
from ._compare import compare
from ._data import Data
from ._estimate import Estimate
from ._reading import as_list, default_estimands, one_number, read_estimate
from ._runtime import computing
from ._settings import Settings, require_count
from ._split import Split
from ._trace import trace_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """A debiased distribution, made by `kdpe.fit` or `kdpe.load`. Print it for the report.

    With repeated cross-fitting, estimates average over the splits, while `density` and the
    diagnostics describe the first.
    """

    def __init__(self, splits: Sequence[Split], settings: Settings) -> None:
        self._parts = list(splits), settings

    # Pickle would turn JAX's arrays to single precision, so a pickle holds the saved form. It is
    # opened on first use: a pool whose worker fails while unpickling hangs without a word.
    def __getstate__(self) -> dict[str, Any]:
        if "_parts" not in self.__dict__:
            return self.__dict__
        with computing():
            return {"_pickled": _storage.to_pickle(*self._parts)}

    @functools.cached_property
    def _parts(self) -> tuple[list[Split], Settings]:
        with computing():
            parts = _storage.from_pickle(self.__dict__["_pickled"])
        del self.__dict__["_pickled"]
        return parts

    @property
    def _splits(self) -> list[Split]:
        return self._parts[0]

    @property
    def _settings(self) -> Settings:
        return self._parts[1]

    @property
    def _data(self) -> Data:
        return self._splits[0].data

    @property
    def converged(self) -> bool:
        """Whether every flow met its stopping rule."""
        return all(split.means.converged for split in self._splits)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the fit as a whole. Each `Estimate` adds its own."""
        with computing():
            failures = [text for s in self._splits for text in _diagnostics.failures(s.means)]
            overlap = _diagnostics.poor_overlap(self._splits[0])
        thin = _diagnostics.thin_data(self._data)
        return tuple(dict.fromkeys([*failures, *self._data.cautions, *thin, *overlap]))

    @property
    def density(self) -> Density:
        """The debiased density. For a continuous outcome, only its means are meaningful."""
        with computing():
            return self._splits[0].density

    @property
    def bandwidth(self) -> dict[str, float] | None:
        """Each covariate's bandwidth, or None if a `kernel` was given."""
        values = self._settings.bandwidth
        sources = self._data.covariates.sources
        return None if values is None else dict(zip(sources, values.tolist(), strict=False))

    @property
    def kernel_weights(self) -> dict[str, float]:
        """The weights of the outcome kernel's parts, as `kdpe.fit` takes them."""
        weights = self._splits[0].recipe.weights or KernelWeights(0.0, 1.0, 0.0, 0.0)
        return {name: float(weight) for name, weight in weights._asdict().items()}

    @property
    def tuning(self) -> pd.DataFrame | None:
        """After `bandwidth="tune"`, a row for each kernel tried: the loss, each covariate's
        bandwidth, then the kernel's weights.
        """
        history, names = self._settings.tuning, ["loss", *self._data.covariates.sources]
        if history is None:
            return None
        table = pd.DataFrame(history[:, : len(names)], columns=pd.Index(names))
        if self._splits[0].recipe.weights is not None:
            parts = [f"weight of {name}" for name in KernelWeights._fields]
            table[parts] = history[:, -len(parts) :]
        return table.rename_axis("step")

    def estimate(self, estimand: Any, *, level: float = 0.95, null: Any = None) -> Estimate:
        """Read off an estimand, or a list of them jointly.

        Args:
            estimand: `kdpe.ATE()` or its like, or any function that takes a `Density` and
                returns a number or an array, written with `jax.numpy`.
            level: The confidence level.
            null: The value for the p-value to test, or one for each entry or listed estimand.
                Default: no effect for a built-in contrast, and otherwise no test.
        """
        return _announce(self._estimate(estimand, level, null))

    def _estimate(self, estimand: Any, level: float, null: Any = None) -> Estimate:
        with computing():
            return read_estimate(self._splits, estimand, level, null)

    def summary(
        self, estimands: Any = None, *, level: float = 0.95, by: Hashable = None, null: Any = None
    ) -> pd.DataFrame:
        """One row an estimand: by default, the usual effects and each arm's mean.

        With `by`, a covariate's name, there are such rows for each of its values. A group with
        too few rows gets NaN, and the reason under `warnings`. `null` is as in `estimate`.
        """
        with computing():
            if by is None:
                return _summary.summary_table(self._splits, estimands, level, null)
            return _summary.summary_by(self._splits, by, estimands, level, null)

    def compare(
        self, estimand: Any = None, *, level: float = 0.95, clip: float = 0.01, null: Any = None
    ) -> pd.DataFrame:
        """One estimand by five methods, a row each: "ulfs-kdpe", "tmle", "aipw", "plug-in" and
        "unadjusted". They share this fit's predictions, weights and clusters.

        The last two are yardsticks, whose intervals ignore their bias.

        Args:
            estimand: Any that is one number. Default: the ATE of the second level against the
                reference.
            level: The confidence level.
            clip: The least probability that TMLE and AIPW divide by.
            null: As in `estimate`.
        """
        with computing():
            estimand = one_number(estimand, self._splits[0], "A comparison")
            return compare(self._splits, estimand, self._estimate(estimand, level, null), clip)

    def predictions(self, *, repeat: int = 0) -> pd.DataFrame:
        """The learners' cross-fitted predictions, before the flow, in the table's row order.

        Under "outcome", "propensity" and, if outcomes are missing, "observed", there is a column
        for each level. `kdpe.fit` takes the first two back.

        Args:
            repeat: Which split into folds, counting from 0.
        """
        require_count("repeat", repeat, 0)
        if repeat >= len(self._splits):
            raise ValueError(f"repeat must be below this fit's repeats, {len(self._splits)}.")
        levels, (rows, index) = pd.Index(self._data.levels), self._shown_rows()
        parts = self._splits[repeat].predictions._asdict().items()
        tables = {
            k: pd.DataFrame(v[rows], index, levels) for k, v in parts if isinstance(v, np.ndarray)
        }
        return pd.concat(tables, axis=1, names=[None, self._data.roles["treatment"]])

    def influence(self, estimand: Any = None) -> pd.Series:
        """Each row's influence value, in the table's row order, for an estimand as in `compare`.

        The estimate's error is about their mean, so its standard error is the root of their sum
        of squares, over the number of rows. They include any weights, and average over repeats.
        With clusters, sum within each first. The reported error is larger where an arm has few
        events, and with repeats.
        """
        with computing():
            estimand = one_number(estimand, self._splits[0], "influence")
            name = _announce(self._estimate(estimand, 0.95)).name
            values = np.mean([s.read(estimand).contributions[0] for s in self._splits], axis=0)
        rows, index = self._shown_rows()
        return pd.Series(len(rows) * values[rows], index, name=name)

    def _shown_rows(self) -> tuple[np.ndarray, pd.Index]:
        """The positions and labels of the table's rows, or of a subgroup's."""
        labels = self._data.originals.index
        rows = np.flatnonzero((self._data.weights > 0) | (not self._settings.subgroup))
        return rows, pd.Index(rows) if labels is None else labels.take(rows)

    def subgroup(self, where: Any) -> "Fit":
        """The fit within a subgroup, whose flows solve that subgroup's own scores.

        Args:
            where: A condition on the covariates in `DataFrame.query`'s language, such as
                `"age >= 50 and sex == 1"`, or True or False for each row in the table's order.
                It must not depend on the treatment or on anything that follows it.
        """
        here = inspect.currentframe()
        members = _subgroups.chosen_rows(self._data, where, here and here.f_back)
        result = self._subgroup(members, where if isinstance(where, str) else "of chosen rows")
        announce(result.warnings)
        if isinstance(where, str) and members.all():
            announce([f"The subgroup {where!r} holds every row. Check its values and their types."])
        return result

    def _subgroup(self, members: np.ndarray, name: str) -> "Fit":
        data = _subgroups.restrict(self._data, members, name)
        with computing():
            splits = [split.within(data) for split in self._splits]
        name = " and ".join(filter(None, [self._settings.subgroup, name]))
        return Fit(splits, self._settings._replace(subgroup=name))

    def bootstrap(
        self,
        estimand: Any,
        *,
        replicates: int = 200,
        refit: bool = False,
        level: float = 0.95,
        null: Any = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Estimate:
        """`estimate`, with its spread and percentile interval from resampling rows or clusters.

        Each replicate runs the flows again. With `refit` it trains the learners again too,
        which takes as long as that many fits but takes in all of their noise. Without
        it, the learners' noise is added to first order.
        """
        require_count("replicates", replicates, 2)
        require_count("seed", seed, 0)
        learners = self._settings.learners
        if refit and (learners is None or learners.outcome_predictions is not None):
            raise ValueError(
                "refit=True needs the learners, and this fit was given predictions or was loaded "
                "without them. Call kdpe.fit with learners, or pass refit=False."
            )
        if refit and self._settings.subgroup:
            raise ValueError(
                "refit=True is not available in a subgroup, whose learners were trained on every "
                "row. Call kdpe.fit on the subgroup's rows, or pass refit=False."
            )
        estimate, learners = self._estimate(estimand, level, null), learners if refit else None
        with computing():
            work = (self._splits, learners, replicates, seed, progress)
            return _announce(resample(estimate, as_list(estimand), *work))

    def e_value(
        self, *, treated: Hashable = None, control: Hashable = None, level: float = 0.95
    ) -> _diagnostics.EValue:
        """The risk ratio with both treatment and outcome that an unmeasured confounder would
        need to explain the effect away: `.estimate`, and `.interval` for its nearer limit.

        For a continuous outcome, an effect of d standard deviations counts as a ratio exp(0.91 d).
        """
        data = self._data
        if data.binary:
            ratio = self.estimate(RiskRatio(treated=treated, control=control), level=level)
            return _diagnostics.e_value(ratio.value, *ratio.ci)
        effect = self.estimate(ATE(treated=treated, control=control), level=level)
        spread = np.sqrt(np.cov(data.outcome[data.observed], aweights=data.weights[data.observed]))
        return _diagnostics.e_value(*np.exp(0.91 * np.array([effect.value, *effect.ci]) / spread))

    def overlap(self) -> pd.DataFrame:
        """A row an arm: its size, its effective sample size under the flow's weights, the range
        of its propensity, and the share of all rows that are hardly ever seen in it.
        """
        with computing():
            return _diagnostics.overlap_table(self._splits[0], self._arm_weights)

    def balance(self, *, treated: Hashable = None, control: Hashable = None) -> pd.DataFrame:
        """Each covariate's standardised mean difference, before and after the flow's weights."""
        one, other = ATE(treated=treated, control=control).arms(self.density)
        arms = self.density.arm(one), self.density.arm(other)
        return _diagnostics.balance_table(self._data, self._arm_weights, arms)

    @functools.cached_property
    def _arm_weights(self) -> np.ndarray:
        with computing():
            return _diagnostics.arm_weights(self._splits[0])

    def learners(self) -> pd.DataFrame:
        """Each learner's held-out mean squared error and its weight in the stack."""
        scores = self._splits[0].predictions.scores
        rows = [(factor, *score) for factor, own in scores.items() for score in own]
        columns = pd.Index(["factor", "learner", "loss", "weight"])
        return pd.DataFrame(rows, columns=columns).set_index(["factor", "learner"])

    def trace(self, estimand: Any = None) -> pd.DataFrame:
        """The outcome flow step by step: time, score, log-likelihood gained, and an estimate.

        The default estimand is the ATE of the second level against the reference.
        """
        with computing():
            return trace_table(self._splits[0], one_number(estimand, self._splits[0], "A trace"))

    def plot(
        self,
        kind: Literal["effects", "compare", "overlap", "balance", "learners", "flow"] = "effects",
        *,
        estimand: Any = None,
    ) -> "Figure":
        """A matplotlib figure: a forest plot of `summary` or `compare`, or one of the diagnostics.

        "compare" and "flow" take an `estimand`.
        """
        from ._plots import draw

        return draw(self, kind, estimand)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, rows included, to one file that `kdpe.load` reads."""
        with computing():
            _storage.write(path, self._splits, self._settings)

    @functools.cached_property
    def _default_report(self) -> _report.Report:
        return self._report(0.95)

    def _report(self, level: float) -> _report.Report:
        with computing():
            estimates = [self._estimate(e, level) for e in default_estimands(self._splits[0])]
        return _report.build(self._splits, self._settings, estimates, self.warnings)

    def __repr__(self) -> str:
        return self._default_report.text()

    def _repr_html_(self) -> str:
        return self._default_report.html()


def _announce(estimate: Estimate) -> Estimate:
    announce(estimate.warnings, depth=2)
    return estimate


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit written by `Fit.save`. It answers new estimands; the file holds no code."""
    with computing():
        return Fit(*_storage.read(path))

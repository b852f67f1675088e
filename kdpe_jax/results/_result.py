"""What every fit can do, whatever its design."""

import functools
import inspect
import os
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Generic, Literal, Self, cast

import numpy as np
import pandas as pd

from .._support import announce, misnamed, require_count
from ..estimation import (
    OVERLAP_RULE,
    WITH_OVERLAP,
    AbstractDesign,
    CrossFitEstimator,
    DesignT,
    Estimands,
    Estimate,
    Null,
    Settings,
    Summary,
    Variance,
    as_list,
    by_imputation,
    computing,
    failures,
    one_number,
    overlapping_rows,
    pooled,
    pooled_estimate,
    require_overlap,
    resample,
    trace_table,
    within_subgroup,
)
from ..inference import Estimand, KernelWeights
from ..tables import Subjects, chosen_rows, warnings_about_subgroup
from ._reported import AbstractReported
from ._saved_fit import from_pickle, to_pickle, write_fit

DESIGNS: dict[str, type["Result"]] = {}


class Result(AbstractReported, Generic[DesignT]):
    """A design's result names that design in `_design_type`, which lets it be loaded."""

    _design_type: ClassVar[type[AbstractDesign]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_design_type" in vars(cls):
            name = cls._design_type.name
            if DESIGNS.get(name, cls).__qualname__ != cls.__qualname__:
                raise TypeError(
                    f"A design is already saved as {name!r}. Give this one another name."
                )
            DESIGNS[name] = cls

    def __init__(self, repeats: Sequence[CrossFitEstimator[DesignT]], settings: Settings) -> None:
        self._parts = list(repeats), settings

    # Pickle would turn JAX's arrays to single precision, so a pickle holds the saved form. It is
    # opened on first use: a pool whose worker fails while unpickling hangs without a word.
    def __getstate__(self) -> dict[str, Any]:
        if "_parts" not in self.__dict__:
            return vars(self)
        with computing():
            return {"_pickled": to_pickle(*self._parts)}

    @functools.cached_property
    def _parts(self) -> tuple[list[CrossFitEstimator[DesignT]], Settings]:
        with computing():
            parts = from_pickle(self.__dict__["_pickled"], self._design_type)
        delattr(self, "_pickled")
        return cast(tuple[list[CrossFitEstimator[DesignT]], Settings], parts)

    @property
    def _repeats(self) -> list[CrossFitEstimator[DesignT]]:
        return self._parts[0]

    def _repeat(self, repeat: int) -> CrossFitEstimator[DesignT]:
        require_count("repeat", repeat, 0)
        if repeat >= len(self._repeats):
            raise ValueError(f"repeat must be below this fit's repeats, {len(self._repeats)}.")
        return self._repeats[repeat]

    @property
    def _settings(self) -> Settings:
        return self._parts[1]

    @property
    def _data(self) -> Subjects:
        return self._repeats[0].data

    @property
    def converged(self) -> bool:
        """Whether every flow met its stopping rule."""
        return all(repeat.flows.all_converged() for repeat in self._repeats)

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fit as a whole. Each `Estimate` adds its own."""
        with computing():
            failed = [text for repeat in self._repeats for text in failures(repeat.flows)]
            by_table = [
                [*first.data.warnings, *first.design.thin_data(), *first.design.poor_overlap(first)]
                for first, *_ in by_imputation(self._repeats)
            ]
        # Imputed tables differ in their figures, so one speaks for all.
        return tuple(dict.fromkeys([*failed, *max(by_table, key=len)]))

    @property
    def bandwidth(self) -> dict[str, float] | None:
        """Each covariate's bandwidth, or None if a `kernel` was given."""
        values = self._settings.bandwidth
        sources = self._data.kernel_columns
        return None if values is None else dict(zip(sources, values.tolist(), strict=False))

    @property
    def kernel_weights(self) -> dict[str, float]:
        """The weights of the outcome kernel's parts, as `kdpe.fit` takes them."""
        weights = self._repeats[0].recipe.kernel.weights or KernelWeights(0.0, 1.0, 0.0, 0.0)
        return {name: float(weight) for name, weight in weights._asdict().items()}

    @property
    def tuning(self) -> pd.DataFrame | None:
        """After `bandwidth="tune"`, a row for each kernel tried: the loss, each covariate's
        bandwidth, then the kernel's weights.
        """
        if (history := self._settings.tuning) is None:
            return None
        names = ["loss", *self._data.kernel_columns]
        table = pd.DataFrame(history[:, : len(names)], columns=pd.Index(names))
        if self._repeats[0].recipe.kernel.weights is not None:
            parts = [f"weight of {name}" for name in KernelWeights._fields]
            table[parts] = history[:, -len(parts) :]
        return table.rename_axis("step")

    def estimate(
        self,
        estimand: Estimands,
        *,
        level: float = 0.95,
        null: Null = None,
        variance: Literal["flow", "influence"] = "flow",
        population: bool = True,
    ) -> Estimate:
        """Read off an estimand, or a list of them jointly.

        Args:
            estimand: `kdpe.ATE()` or its like, or any function that takes a `Density` (or in
                another design its `Curves` or its means) and returns a number or an array, in
                `jax.numpy`.
            level: The confidence level.
            null: The value for the p-value to test, or one for each entry or listed estimand.
                Default: no effect for a built-in contrast, and otherwise no test.
            variance: "flow" uses the flow's own weights, with corrections for leverage, the
                learners and few events. "influence" is the textbook's: the variance of the
                efficient influence function at the debiased fit, with none of those.
            population: With False the interval is for the rows at hand: the mean of their own
                conditional effects. Their baseline covariates are then taken as fixed, and so is
                the first treatment or the instrument.
        """
        chosen = Variance(variance, population)
        with computing():
            return _announce(pooled_estimate(self._repeats, estimand, level, null, chosen))

    def _estimate(self, estimand: Estimands, level: float, null: Null = None) -> Estimate:
        with computing():
            return self._named(estimand, pooled_estimate(self._repeats, estimand, level, null))

    def summary(
        self,
        estimands: Estimands | None = None,
        *,
        level: float = 0.95,
        by: Hashable = None,
        null: Null = None,
        variance: Literal["flow", "influence"] = "flow",
        population: bool = True,
    ) -> pd.DataFrame:
        """One row an estimand: by default, the usual effects and each arm's mean.

        With `by`, a covariate's name, there are such rows for each of its values. A group with
        too few rows gets NaN, and the reason under `warnings`. The rest are as in `estimate`.
        """
        summary = Summary(estimands, level, null, Variance(variance, population))
        with computing():
            return summary.table(self._repeats) if by is None else summary.by(self._repeats, by)

    def influence(
        self,
        estimand: Estimand | None = None,
        *,
        variance: Literal["flow", "influence"] = "flow",
        population: bool = True,
    ) -> pd.Series:
        """Each row's influence value, in the table's row order, for an estimand as in `compare`.

        The estimate's error is about their mean, so its standard error is the root of their sum
        of squares, over the number of rows. They include any weights, and average over repeats.
        With clusters, sum within each first. The reported error is larger where an arm has few
        events, under poor overlap, and with repeats or imputations. `variance` and `population` are
        as in `estimate`.
        """
        chosen = Variance(variance, population)
        with computing():
            estimand = one_number(estimand, self._repeats[0], "influence")
            estimate, (errors,) = pooled(self._repeats, estimand, 0.95, variance=chosen)
            name = _announce(estimate).name
        values = np.mean([one.influence[0] for one in errors], axis=0)
        rows, index = self._shown_rows()
        return pd.Series(len(rows) * values[rows], index, name=name)

    def _shown_rows(self) -> tuple[np.ndarray, pd.Index]:
        """The positions and labels of the table's rows, or of a subgroup's."""
        labels = self._data.originals.index
        counted = np.any([repeat.data.weights > 0 for repeat in self._repeats], axis=0)
        rows = np.flatnonzero(counted | (not self._settings.subgroup))
        return rows, pd.Index(rows) if labels is None else labels.take(rows)

    def subgroup(self, where: str | np.ndarray | pd.Series | Sequence[bool]) -> Self:
        """The fit within a subgroup, whose flows solve that subgroup's own scores.

        Args:
            where: A condition on the covariates in `DataFrame.query`'s language, such as
                `"age >= 50 and sex == 1"`, or True or False for each row in the table's order.
                It must not depend on the treatment or on anything that follows it.
                `"with overlap"` picks the rows that have a fair chance of being in every arm.
        """
        here = inspect.currentframe()
        result = self._within(where, here and here.f_back)
        announce(result.warnings)
        return result

    def _within(self, where: Any, caller: types.FrameType | None) -> Self:
        """`@name` in a condition is looked up in the `caller`."""
        if isinstance(where, str) and where.strip().lower() == WITH_OVERLAP:
            return self._with_overlap()
        name = where if isinstance(where, str) else "of chosen rows"

        def restricted(data: Subjects) -> Subjects:
            members = chosen_rows(data, where, caller)
            doubts = warnings_about_subgroup(data, where, members)
            return data.within(members, name).annotated(warnings=doubts)

        return self._subgroup(restricted, name)

    def _with_overlap(self) -> Self:
        designs = {own[0].data.imputation: own[0].design for own in by_imputation(self._repeats)}

        def restricted(data: Subjects) -> Subjects:
            design = designs[data.imputation]
            members = overlapping_rows(data, design.empty_cells, design.baseline_probability)
            return data.within(members, WITH_OVERLAP).annotated(notes=[OVERLAP_RULE])

        result = self._subgroup(restricted, WITH_OVERLAP)
        require_overlap(result.warnings)
        return result

    def _subgroup(self, restricted: Callable[[Subjects], Subjects], name: str) -> Self:
        with computing():
            repeats = within_subgroup(self._repeats, restricted)
        name = " and ".join(filter(None, [self._settings.subgroup, name]))
        return type(self)(repeats, self._settings._replace(subgroup=name))

    def bootstrap(
        self,
        estimand: Estimands | None = None,
        *,
        replicates: int = 200,
        refit: bool = False,
        level: float = 0.95,
        null: Null = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Estimate:
        """`estimate`, with its spread and percentile interval from resampling rows or clusters.

        A survey's units are drawn within their strata. Over imputed tables it is Rubin's interval,
        with the bootstrap's variance within each.

        Each replicate runs the flows again. With `refit` it trains the learners again too,
        which takes as long as that many fits but takes in all of their noise. Without
        it, the learners' noise is added to first order. The default estimand is the report's first.
        """
        require_count("replicates", replicates, 2)
        require_count("seed", seed, 0)
        learners = self._settings.learners
        if refit and (learners is None or not learners.can_refit):
            raise ValueError(
                "refit=True needs the learners, and this fit was given predictions or was loaded "
                "without them. Fit it again with learners, or pass refit=False."
            )
        if refit and self._settings.subgroup:
            raise ValueError(
                "refit=True is not available in a subgroup, whose learners were trained on every "
                "row. Fit the subgroup's rows by themselves, or pass refit=False."
            )
        if estimand is None:
            with computing():
                estimand = one_number(None, self._repeats[0], "bootstrap")
        estimate = self._estimate(estimand, level, null)
        with computing():
            resampled = resample(
                estimate,
                as_list(estimand),
                self._repeats,
                learners=learners if refit else None,
                replicates=replicates,
                seed=seed,
                progress=progress,
            )
        return _announce(resampled)

    def learners(self) -> pd.DataFrame:
        """Each learner's held-out mean squared error and its weight in the stack.

        A default learner that added nothing on the first folds was dropped. It was `scored` on
        that share of the rows, so its loss is rough.
        """
        scores = self._repeats[0].predictions.scores
        rows = [(factor, *score) for factor, listed in scores.items() for score in listed]
        columns = pd.Index(["factor", "learner", "loss", "weight", "scored"])
        return pd.DataFrame(rows, columns=columns).set_index(["factor", "learner"])

    def trace(self, estimand: Estimand | None = None) -> pd.DataFrame:
        """The outcome flow step by step: time, score, log-likelihood gained, and an estimate.

        The default estimand is the report's first. Of several causes, the last one's is followed.
        """
        with computing():
            return trace_table(self._repeats[0], one_number(estimand, self._repeats[0], "A trace"))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, rows included, to one file that `kdpe.load` reads."""
        with computing():
            write_fit(path, self._parts)
        announce(misnamed(path, "an archive that only kdpe.load reads", ".kdpe"))


def _announce(estimate: Estimate) -> Estimate:
    announce(estimate.warnings, depth=2)
    return estimate

"""The bootstrap, with resampled rows as weights so that replicates can be vmapped."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import COMPILING, ConvergenceWarning, WarningText, kish, progress_bar
from ..flow import Regression, ScoreBelow, SolveOptions, has_converged
from ..inference import (
    Estimand,
    Laws,
    initial_laws,
    needs_view,
    regressions_needed,
    run_batch,
    whitening,
)
from ..nuisance import AbstractLearners
from ..problems import Problem
from ..tables import NotEstimable, Subjects
from ._cross_fit import CrossFitEstimator
from ._design import Evaluation
from ._estimate import Estimate
from ._pooling import pooled_estimate
from ._rubin import Pooled, by_imputation, rubin
from ._variance import counterfactual_terms

# A batch has at most so many replicates, and so many rows in all.
_BATCH = 10
_BATCH_ROWS = 50_000
_LEFT_OUT = "bootstrap replicates were left out"


class _Draw(NamedTuple):
    """One resample.

    Attributes:
        is_whole: Whether it has all that estimates need. If not, the problem only fills its batch.
        shift: What is added to its estimates, for the noise that its flows cannot show.
    """

    problem: Problem
    is_whole: bool
    shift: np.ndarray


class _Resampler:
    """Resampling cannot draw an event that was not seen, or a row where an arm has none.
    So the small-count terms and the rival starts' are drawn as normal noise.

    Unless the `learners` are refitted, it also misses their noise wherever the flow
    does not reach. That is added to first order: the influence values, less what flowing again
    shows of them, times each subject's extra copies.
    """

    def __init__(
        self,
        repeats: Sequence[CrossFitEstimator],
        estimands: list[Estimand],
        learners: AbstractLearners | None,
        seed: int,
    ) -> None:
        self.repeats = repeats
        self.learners = learners
        self.seed = seed
        found = [list(map(repeat.evaluate, estimands)) for repeat in repeats]
        self.is_detailed = any(one.is_detailed for one in found[0])
        self.independent = []
        for repeat, own in zip(repeats, found, strict=True):
            pairs = zip(estimands, own, strict=True)
            assigned = np.vstack([repeat.assigned(estimand, one.terms) for estimand, one in pairs])
            restored = counterfactual_terms(assigned, repeat.data)
            self.independent.append(np.hstack([self._independent(found[0], own), restored]))
        self.unseen = [] if learners else list(map(self._unseen, repeats, found))
        # One basis serves all repeats and estimands, so that every resample has one shape.
        bases = [one.basis for own in found for one in own if one.basis is not None]
        self.basis = _joined(bases, repeats[0].flows.weights) if bases else None

    @staticmethod
    def _independent(first: list[Evaluation], own: list[Evaluation]) -> np.ndarray:
        """The first repeat's small counts serve all, but each has rivals of its own."""
        pairs = zip(first, own, strict=True)
        return np.vstack(
            [a.terms._replace(unsettled=b.terms.unsettled).independent for a, b in pairs]
        )

    @staticmethod
    def _unseen(repeat: CrossFitEstimator, found: list[Evaluation]) -> np.ndarray:
        pairs = zip(found, repeat.rerun_terms(found), strict=True)
        return np.vstack([one.terms.influence - rerun.influence for one, rerun in pairs])

    def draw(self, index: int) -> _Draw:
        rng = np.random.default_rng([self.seed, index])
        turn = index % len(self.repeats)
        design = self.repeats[turn].design
        data = design.data
        copies = _copies(data, rng)
        weights = data.weights * copies
        is_whole = design.is_whole_under(weights)
        predictions = None
        if is_whole and self.learners:
            predictions = self.learners.predict(data, rng, repeat=turn, copies=copies)
        shift = self.independent[turn] @ rng.normal(size=self.independent[turn].shape[1])
        if self.unseen:
            shift += self.unseen[turn] @ (copies - 1)
        problem = design.problem(
            predictions=predictions,
            weights=weights if is_whole else None,
            is_detailed=self.is_detailed,
        )
        if self.basis is not None:
            problem = problem.interacted(self.basis)
        return _Draw(problem, is_whole, shift)


def _joined(bases: list[np.ndarray], weights: Array) -> np.ndarray:
    """A constant, then orthonormal terms that span the rest of these."""
    terms = np.hstack([basis[:, 1:] for basis in bases])
    root = whitening(terms.T * np.asarray(weights) @ terms)
    return np.hstack([bases[0][:, :1], terms @ root[:, root.any(axis=0)]])


def resample(
    estimate: Estimate,
    estimands: list[Estimand],
    repeats: Sequence[CrossFitEstimator],
    *,
    learners: AbstractLearners | None,
    replicates: int,
    seed: int,
    progress: bool,
) -> Estimate:
    """`estimate` with the spread of resampled flows. With `learners`, they are refitted too.

    Imputed tables share the replicates, whose spread is then the variance within each.
    """
    survey = repeats[0].data.survey
    if survey is not None and survey.has_replicates:
        raise NotEstimable(
            "This fit's replicate weights are already its resamples, and estimate uses them."
        )
    tables = by_imputation(repeats)
    run = functools.partial(_of_table, estimands=estimands, learners=learners, progress=progress)
    if not tables[1:]:
        return run(estimate, repeats, replicates=replicates, seed=seed)
    count = max(math.ceil(replicates / len(tables)), 2)
    found = [
        run(pooled_estimate(own, estimands, estimate.level), own, replicates=count, seed=index)
        for index, own in enumerate(tables, start=seed * len(tables))
    ]
    pooled = rubin([Pooled(one.value, one.covariance) for one in found], estimate._log_scale)
    failed = [text for one in found for text in one.warnings if _LEFT_OUT in text]
    warnings = (*estimate.warnings, *failed[:1])
    return dataclasses.replace(pooled.into(estimate), value=estimate.value, warnings=warnings)


def _of_table(
    estimate: Estimate,
    repeats: Sequence[CrossFitEstimator],
    *,
    estimands: list[Estimand],
    learners: AbstractLearners | None,
    replicates: int,
    seed: int,
    progress: bool,
) -> Estimate:
    first = repeats[0]
    resampler = _Resampler(repeats, estimands, learners, seed)
    options = _options(first)

    def values(problem: Problem, laws: Laws) -> Array:
        view = first.design.view(problem.model.summary(laws))
        return jnp.concatenate([jnp.ravel(jnp.asarray(one(view), float)) for one in estimands])

    own = first.estimation(resampler.is_detailed).problem
    needed = regressions_needed(own.regressions, lambda laws: values(own, laws))

    def to_flow(problem: Problem) -> dict[str, Regression]:
        # Each view would be one more copy of the density to stack.
        bare: dict[str, Any] = {} if needs_view(options) else {"view": None}
        return {name: dataclasses.replace(problem.regressions[name], **bare) for name in needed}

    size = int(np.clip(_BATCH_ROWS // first.data.rows, 1, _BATCH))
    kept = []
    with progress_bar("Bootstrap", replicates, progress, postfix=COMPILING) as bar:
        for start in range(0, replicates, size):
            # The last batch is full too, so that all have one shape.
            draws = [resampler.draw(index) for index in range(start, start + size)]
            ends = run_batch([to_flow(draw.problem) for draw in draws], options)
            for draw, end in zip(draws[: replicates - start], ends, strict=False):
                if draw.is_whole and all(has_converged(one.solution) for one in end.values()):
                    laws = initial_laws(draw.problem.regressions)
                    moved = {name: jax.device_put(one.masses) for name, one in end.items()}
                    value = values(draw.problem, laws._replace(masses=laws.masses | moved))
                    kept.append(_shifted(np.asarray(value), draw.shift, estimate))
                bar.update()
    return _summarise(estimate, np.reshape(kept, (len(kept), len(estimate._entries))), replicates)


def _options(repeat: CrossFitEstimator) -> SolveOptions:
    """Resampling halves the effective size that the default threshold would be taken from."""
    options = dict(repeat.recipe.options)
    if isinstance(options["stop"], ScoreBelow):
        threshold = options["stop"].level(np.asarray(kish(repeat.data.weights)))
        options["stop"] = dataclasses.replace(options["stop"], threshold=threshold)
    return options


def _shifted(value: np.ndarray, shift: np.ndarray, estimate: Estimate) -> np.ndarray:
    """A ratio moves on the log scale, and so stays positive."""
    ratio = estimate._log_scale
    relative = np.where(ratio, shift, 0) / np.where(ratio, np.ravel(estimate.value), 1)
    return np.where(ratio, value * np.exp(relative), value + shift)


def _copies(data: Subjects, rng: np.random.Generator) -> np.ndarray:
    if data.survey is not None:
        return data.survey.resampled(rng)
    units = np.unique(data.units[data.weights > 0])
    drawn = rng.choice(units, len(units))
    return np.bincount(drawn, minlength=data.units.max() + 1)[data.units]


def _summarise(estimate: Estimate, draws: np.ndarray, replicates: int) -> Estimate:
    draws = draws[np.isfinite(draws).all(axis=1)]
    warnings = estimate.warnings
    failed = replicates - len(draws)
    cause = (
        "a flow did not converge, an arm was left with too few rows, or the estimand had no value, "
        "as with a median that is not reached"
    )
    if len(draws) < 2:
        raise ValueError(f"{failed} of {replicates} bootstrap replicates failed: {cause}.")
    if failed:
        text = f"{failed} of {replicates} {_LEFT_OUT}: {cause}."
        text += " The interval may be too short."
        warnings += (WarningText(text, ConvergenceWarning),)
    return dataclasses.replace(
        estimate,
        covariance=np.atleast_2d(np.cov(draws, rowvar=False)),
        draws=draws.reshape(len(draws), *np.shape(estimate.value)),
        warnings=warnings,
    )

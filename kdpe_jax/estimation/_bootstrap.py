"""The bootstrap, with resampled rows as weights so that replicates can be vmapped."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._support import COMPILING, ConvergenceWarning, WarningText, progress_bar
from ..flow import Regression, ScoreBelow, has_converged
from ..inference import Estimand, Laws, initial_laws, needs_view, regressions_needed, run_batch
from ..nuisance import AbstractLearners
from ..tables import Subjects
from ._estimate import Estimate
from ._padding import padded_weights
from ._repeat import AbstractRepeat

_BATCH = 10
_BATCH_ROWS = 50_000


def resample(
    estimate: Estimate,
    estimands: list[Estimand],
    repeats: Sequence[AbstractRepeat],
    learners: AbstractLearners | None,
    replicates: int,
    seed: int,
    progress: bool,
) -> Estimate:
    """`estimate` with the spread of resampled flows. With `learners`, they are refitted too."""
    first = repeats[0]
    data = repeats[0].data
    found = [first.evaluate(estimand) for estimand in estimands]
    detail = max(one.detail for one in found)
    options = dict(first.recipe.options)
    if isinstance(options["stop"], ScoreBelow):
        # Resampling halves the effective size that the default threshold would be taken from.
        options["stop"] = ScoreBelow(options["stop"].level(1 / (first.weights @ first.weights)))

    def evaluate(laws: Laws) -> Array:
        seen = first.view(laws)
        return jnp.concatenate([jnp.ravel(jnp.asarray(e(seen), float)) for e in estimands])

    needed = regressions_needed(
        first.regressions(first.predictions, first.weights, detail), evaluate
    )
    # Resampling cannot draw an event that was not seen. Without refitting it also misses the
    # learners' noise wherever the flow does not reach, so that is added to first order.
    allowance = np.vstack([one.allowance for one in found])
    unseen = [_unseen(repeat, estimands) for repeat in repeats] if learners is None else []

    def draw(index: int) -> tuple[dict[str, Regression], bool, np.ndarray]:
        rng = np.random.default_rng([seed, index])
        turn = index % len(repeats)
        copies = _copies(data, rng)
        predictions = repeats[turn].predictions
        drawn = dataclasses.replace(data, weights=data.weights * copies)
        whole = min(drawn.arm_units()) > 1
        if whole and learners is not None:
            predictions = learners.predict(data, rng, repeat=turn, copies=copies)
        weights = padded_weights((drawn if whole else data).weights)
        shift = allowance @ rng.normal(size=allowance.shape[1])
        if learners is None:
            shift += unseen[turn] @ (copies - 1)
        regressions = repeats[turn].regressions(predictions, weights, detail)
        if not needs_view(options):  # Each view would be one more copy of the density to stack.
            regressions = {
                name: dataclasses.replace(regression, view=None)
                for name, regression in regressions.items()
            }
        return regressions, whole, shift

    size = int(np.clip(_BATCH_ROWS // data.rows, 1, _BATCH))
    draws = []
    with progress_bar("Bootstrap", replicates, progress, postfix=COMPILING) as bar:
        for start in range(0, replicates, size):
            regressions, whole, shifts = zip(*map(draw, range(start, start + size)), strict=True)
            ends = run_batch([{name: one[name] for name in needed} for one in regressions], options)
            for k in range(min(size, replicates - start)):
                if whole[k] and all(has_converged(end.solution) for end in ends[k].values()):
                    laws = initial_laws(regressions[k])
                    moved = {name: jax.device_put(end.masses) for name, end in ends[k].items()}
                    value = evaluate(laws._replace(masses=laws.masses | moved))
                    draws.append(_shifted(np.asarray(value), shifts[k], estimate))
                bar.update()
    return _summarise(estimate, np.reshape(draws, (len(draws), len(estimate._entries))), replicates)


def _unseen(repeat: AbstractRepeat, estimands: list[Estimand]) -> np.ndarray:
    """The part of each subject's error that running the flows again leaves out."""
    found = [(estimand, repeat.evaluate(estimand)) for estimand in estimands]
    return np.vstack(
        [one.contributions - repeat.rerun_contributions(e, one.detail) for e, one in found]
    )


def _shifted(value: np.ndarray, shift: np.ndarray, estimate: Estimate) -> np.ndarray:
    """A ratio moves on the log scale, and so stays positive."""
    ratio = estimate._log_scale
    relative = np.where(ratio, shift, 0) / np.where(ratio, np.ravel(estimate.value), 1)
    return np.where(ratio, value * np.exp(relative), value + shift)


def _copies(data: Subjects, rng: np.random.Generator) -> np.ndarray:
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
        text = f"{failed} of {replicates} bootstrap replicates were left out: {cause}."
        text += " The interval may be too short."
        warnings += (WarningText(text, ConvergenceWarning),)
    return dataclasses.replace(
        estimate,
        covariance=np.atleast_2d(np.cov(draws, rowvar=False)),
        draws=draws.reshape(len(draws), *np.shape(estimate.value)),
        warnings=warnings,
    )

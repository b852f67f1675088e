"""The bootstrap, with resampled rows as weights so that replicates can be vmapped."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._support._progress import COMPILING, progress_bar
from .._support._warnings import Caution, ConvergenceWarning
from ..flow import ConditionalFlow, Density, Sample, ScoreBelow, solve
from ..flow._compile import compiled
from ..flow._design import Design
from ..flow._factors import SHAPE, AbstractFactor, factors_of
from ..inference._estimands import Estimand
from ..inference._learned import designs_for
from ._arrays import as_users_see, make_initial, make_sample
from ._data import Data
from ._estimate import Estimate
from ._predictions import Learners
from ._split import Split

_BATCH, _BATCH_ROWS = 10, 50_000


def resample(
    estimate: Estimate,
    estimands: list[Estimand],
    splits: Sequence[Split],
    learners: Learners | None,
    replicates: int,
    seed: int,
    progress: bool,
) -> Estimate:
    """`estimate` with the spread of resampled flows. With `learners`, they are refitted too."""
    first, data = splits[0], splits[0].data
    readings = [first.read(estimand) for estimand in estimands]
    shape = any(reading.shape for reading in readings)
    moved = frozenset().union(*(reading.moved_by for reading in readings))
    factors = [f for f in factors_of(first.initial, SHAPE if shape else None) if f.name in moved]
    options = dict(first.recipe.options)
    if isinstance(options["stop"], ScoreBelow):
        # Resampling halves the effective size that the default threshold would be taken from.
        options["stop"] = ScoreBelow(options["stop"].level(first.sample))

    # Resampling cannot draw an event that was not seen. Without refitting it also misses the
    # learners' noise wherever the flow does not reach, so that is added to first order.
    allowance = np.vstack([reading.allowance for reading in readings])
    unseen = [_unseen(split, estimands) for split in splits] if learners is None else []

    def draw(index: int) -> tuple[tuple[Density, Sample, dict], bool, np.ndarray]:
        rng = np.random.default_rng([seed, index])
        copies = _copies(data, rng)
        drawn = dataclasses.replace(data, weights=data.weights * copies)
        whole = min(drawn.arm_units()) > 1
        predictions = splits[index % len(splits)].predictions
        if not whole:
            drawn = data
        elif learners is not None:
            predictions = learners.predict(data, rng, repeat=index % len(splits), copies=copies)
        sample = make_sample(drawn)
        # The outcome's grid comes from the original rows, so that all replicates have one shape.
        initial = make_initial(data, first.sample, predictions, shape)
        designs = splits[index % len(splits)].designs
        if learners is not None:
            designs = designs_for(first.recipe.design, initial, first.sample, first.recipe.weights)
        learned = {name: design.learned for name, design in designs.items()}
        problem = eqx.tree_at(lambda d: d.weights, initial, sample.weights), sample, learned
        shift = allowance @ rng.normal(size=allowance.shape[1])
        if learners is None:
            shift += unseen[index % len(splits)] @ (copies - 1)
        return problem, whole, shift

    def evaluate(density: Density) -> jax.Array:
        seen = as_users_see(density, data)
        return jnp.concatenate([jnp.ravel(jnp.asarray(e(seen), float)) for e in estimands])

    size = int(np.clip(_BATCH_ROWS // data.rows, 1, _BATCH))
    draws = []
    with progress_bar("Bootstrap", replicates, progress, postfix=COMPILING) as bar:
        for start in range(0, replicates, size):
            batch = [draw(index) for index in range(start, start + size)]
            (initial, sample, learned), whole, shifts = jax.tree.map(lambda *x: np.stack(x), *batch)
            densities, converged = _flows(initial, sample, learned, first.designs, factors, options)
            for k in range(min(size, replicates - start)):
                if whole[k] and converged[k]:
                    value = evaluate(jax.tree.map(lambda x, k=k: x[k], densities))
                    draws.append(_shifted(np.asarray(value), shifts[k], estimate))
                bar.update()
    return _summarise(
        estimate, np.array(draws).reshape(len(draws), len(estimate._entries)), replicates
    )


def _unseen(split: Split, estimands: list[Estimand]) -> np.ndarray:
    """The part of each row's error that running the flows again leaves out."""
    readings = [(estimand, split.read(estimand)) for estimand in estimands]
    return np.vstack([r.contributions - split.rerun_contributions(e, r.shape) for e, r in readings])


def _shifted(value: np.ndarray, shift: np.ndarray, estimate: Estimate) -> np.ndarray:
    """A ratio moves on the log scale, and so stays positive."""
    ratio = estimate._log_scale
    relative = np.where(ratio, shift, 0) / np.where(ratio, np.ravel(estimate.value), 1)
    return np.where(ratio, value * np.exp(relative), value + shift)


def _copies(data: Data, rng: np.random.Generator) -> np.ndarray:
    units = np.unique(data.units[data.weights > 0])
    drawn = rng.choice(units, len(units))
    return np.bincount(drawn, minlength=data.units.max() + 1)[data.units]


@compiled
def _flows(
    initial: Density,
    sample: Sample,
    learned: dict[str, jax.Array | None],
    designs: dict[str, Design],
    factors: list[AbstractFactor],
    options: dict[str, Any],
) -> tuple[Density, jax.Array]:
    def one(density: Density, sample: Sample, learned: dict) -> tuple[Density, jax.Array]:
        converged = jnp.array(True)
        for factor in factors:
            design = dataclasses.replace(designs[factor.name], learned=learned[factor.name])
            solution = solve(ConditionalFlow(density, sample, design, factor=factor), **options)
            density, converged = solution.density, converged & solution.converged
        return density, converged

    return jax.vmap(one)(initial, sample, learned)


def _summarise(estimate: Estimate, draws: np.ndarray, replicates: int) -> Estimate:
    draws = draws[np.isfinite(draws).all(axis=1)]
    cautions, failed = estimate.warnings, replicates - len(draws)
    cause = "a flow did not converge, or an arm was left with too few rows"
    if len(draws) < 2:
        raise ValueError(f"{failed} of {replicates} bootstrap replicates failed: {cause}.")
    if failed:
        text = f"{failed} of {replicates} bootstrap replicates were left out: {cause}."
        cautions += (Caution(text, ConvergenceWarning),)
    return dataclasses.replace(
        estimate,
        covariance=np.atleast_2d(np.cov(draws, rowvar=False)),
        draws=draws.reshape(len(draws), *np.shape(estimate.value)),
        warnings=cautions,
    )

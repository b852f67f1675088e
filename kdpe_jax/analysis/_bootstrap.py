"""The bootstrap, with resampled rows as weights so that replicates can be vmapped."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from ..flow import ConditionalFlow, Density, Sample, ScoreBelow, solve
from ..flow._compile import compiled
from ..flow._design import Design
from ..flow._factors import SHAPE, AbstractFactor, factors_of
from ..inference._estimands import Estimand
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
    options = dict(first.options)
    if isinstance(options["stop"], ScoreBelow):
        # Resampling halves the effective size that the default threshold would be taken from.
        options["stop"] = ScoreBelow(options["stop"].level(first.sample))

    def draw(index: int) -> tuple[Density, Sample, bool]:
        rng = np.random.default_rng([seed, index])
        copies = _copies(data, rng)
        drawn = dataclasses.replace(data, weights=data.weights * copies)
        whole = min(drawn.arm_units()) > 1
        predictions = splits[index % len(splits)].predictions
        if not whole:
            drawn = data
        elif learners is not None:
            predictions = learners.predict(data, rng, copies=copies)
        sample = make_sample(drawn)
        # The outcome's grid comes from the original rows, so that all replicates have one shape.
        initial = make_initial(data, first.sample, predictions, shape)
        return eqx.tree_at(lambda d: d.weights, initial, sample.weights), sample, whole

    def evaluate(density: Density) -> jax.Array:
        seen = as_users_see(density, data)
        return jnp.concatenate([jnp.ravel(jnp.asarray(e(seen), float)) for e in estimands])

    size = int(np.clip(_BATCH_ROWS // data.rows, 1, _BATCH))
    draws = []
    with tqdm(
        total=replicates, desc="Bootstrap", disable=not progress, delay=2, leave=False
    ) as bar:
        for start in range(0, replicates, size):
            batch = [draw(index) for index in range(start, start + size)]
            initial, sample, whole = jax.tree.map(lambda *x: np.stack(x), *batch)
            densities, converged = _flows(initial, sample, first.design, factors, options)
            for k in range(min(size, replicates - start)):
                if whole[k] and converged[k]:
                    draws.append(evaluate(jax.tree.map(lambda x, k=k: x[k], densities)))
                bar.update()
    return _summarise(
        estimate, np.array(draws).reshape(len(draws), len(estimate._names)), replicates
    )


def _copies(data: Data, rng: np.random.Generator) -> np.ndarray:
    units = np.unique(data.units[data.weights > 0])
    drawn = rng.choice(units, len(units))
    return np.bincount(drawn, minlength=data.units.max() + 1)[data.units]


@compiled
def _flows(
    initial: Density,
    sample: Sample,
    design: Design,
    factors: list[AbstractFactor],
    options: dict[str, Any],
) -> tuple[Density, jax.Array]:
    def one(density: Density, sample: Sample) -> tuple[Density, jax.Array]:
        converged = jnp.array(True)
        for factor in factors:
            solution = solve(ConditionalFlow(density, sample, design, factor=factor), **options)
            density, converged = solution.density, converged & solution.converged
        return density, converged

    return jax.vmap(one)(initial, sample)


def _summarise(estimate: Estimate, draws: np.ndarray, replicates: int) -> Estimate:
    draws = draws[np.isfinite(draws).all(axis=1)]
    cautions, failed = estimate.warnings, replicates - len(draws)
    cause = "a flow did not converge, or an arm was left with too few rows"
    if len(draws) < 2:
        raise ValueError(f"{failed} of {replicates} bootstrap replicates failed: {cause}.")
    if failed:
        cautions += (f"{failed} of {replicates} bootstrap replicates were left out: {cause}.",)
    return dataclasses.replace(
        estimate,
        covariance=np.atleast_2d(np.cov(draws, rowvar=False)),
        draws=draws.reshape(len(draws), *np.shape(estimate.value)),
        warnings=cautions,
    )

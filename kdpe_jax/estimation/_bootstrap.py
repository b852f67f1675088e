"""The bootstrap, with resampled rows as weights so that replicates can be vmapped."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._support import COMPILING, Caution, ConvergenceWarning, progress_bar
from ..flow import Link, ScoreBelow, SolveOptions, compiled
from ..inference import Chain, Estimand, initial_chain, links_needed, needs_view, run_links
from ..nuisance import AbstractLearners
from ..tables import Subjects
from ._estimate import Estimate
from ._padding import padded_weights
from ._repeat import AbstractRepeat
from ._settings import Recipe

_BATCH, _BATCH_ROWS = 10, 50_000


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
    first, data = repeats[0], repeats[0].data
    found = [first.evaluate(estimand) for estimand in estimands]
    detail, options = max(one.detail for one in found), dict(first.recipe.options)
    if isinstance(options["stop"], ScoreBelow):
        # Resampling halves the effective size that the default threshold would be taken from.
        options["stop"] = ScoreBelow(options["stop"].level(1 / (first.weights @ first.weights)))

    def evaluate(chain: Chain) -> Array:
        seen = first.view(chain)
        return jnp.concatenate([jnp.ravel(jnp.asarray(e(seen), float)) for e in estimands])

    needed = links_needed(first.links(first.predictions, first.weights, detail), evaluate)
    # Resampling cannot draw an event that was not seen. Without refitting it also misses the
    # learners' noise wherever the flow does not reach, so that is added to first order.
    allowance = np.vstack([one.allowance for one in found])
    unseen = [_unseen(repeat, estimands) for repeat in repeats] if learners is None else []

    def draw(index: int) -> tuple[dict[str, Link], bool, np.ndarray]:
        rng, turn = np.random.default_rng([seed, index]), index % len(repeats)
        copies, predictions = _copies(data, rng), repeats[turn].predictions
        drawn = dataclasses.replace(data, weights=data.weights * copies)
        whole = min(drawn.arm_units()) > 1
        if whole and learners is not None:
            predictions = learners.predict(data, rng, repeat=turn, copies=copies)
        weights = padded_weights((drawn if whole else data).weights)
        shift = allowance @ rng.normal(size=allowance.shape[1])
        if learners is None:
            shift += unseen[turn] @ (copies - 1)
        links = repeats[turn].links(predictions, weights, detail)
        if not needs_view(options):  # Each view would be one more copy of the density to stack.
            links = {name: dataclasses.replace(link, view=None) for name, link in links.items()}
        return links, whole, shift

    size, draws = int(np.clip(_BATCH_ROWS // data.rows, 1, _BATCH)), []
    with progress_bar("Bootstrap", replicates, progress, postfix=COMPILING) as bar:
        for start in range(0, replicates, size):
            links, whole, shifts = zip(*map(draw, range(start, start + size)), strict=True)
            chains, converged = _flows(*_batched(links, first.recipe), tuple(needed), options)
            for k in range(min(size, replicates - start)):
                if whole[k] and converged[k]:
                    value = evaluate(jax.tree.map(lambda x, k=k: x[k], chains))
                    draws.append(_shifted(np.asarray(value), shifts[k], estimate))
                bar.update()
    return _summarise(estimate, np.reshape(draws, (len(draws), len(estimate._entries))), replicates)


def _batched(batch: Sequence[dict[str, Link]], recipe: Recipe) -> tuple[PyTree, PyTree]:
    """The arrays of several draws, stacked, and what they share: above all, the large features."""
    common = set(map(id, jax.tree.leaves(recipe.features)))
    parts = [
        eqx.partition(links, lambda x: eqx.is_array(x) and id(x) not in common) for links in batch
    ]
    return jax.tree.map(lambda *x: np.stack(x), *(varied for varied, _ in parts)), parts[0][1]


@compiled
def _flows(
    varied: PyTree, shared: PyTree, needed: tuple[str, ...], options: SolveOptions
) -> tuple[Chain, Array]:
    def one(varied: PyTree) -> tuple[Chain, Array]:
        links = eqx.combine(varied, shared)
        chain = initial_chain(links)
        if not needed:
            return chain, jnp.array(True)
        flows = run_links({name: links[name] for name in needed}, options, errors=None)
        return chain._replace(masses=chain.masses | flows.chain.masses), flows.converged

    return jax.vmap(one)(varied)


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
    cautions, failed = estimate.warnings, replicates - len(draws)
    cause = (
        "a flow did not converge, an arm was left with too few rows, or the estimand had no value, "
        "as with a median that is not reached"
    )
    if len(draws) < 2:
        raise ValueError(f"{failed} of {replicates} bootstrap replicates failed: {cause}.")
    if failed:
        text = f"{failed} of {replicates} bootstrap replicates were left out: {cause}."
        text += " The interval may be too short."
        cautions += (Caution(text, ConvergenceWarning),)
    return dataclasses.replace(
        estimate,
        covariance=np.atleast_2d(np.cov(draws, rowvar=False)),
        draws=draws.reshape(len(draws), *np.shape(estimate.value)),
        warnings=cautions,
    )

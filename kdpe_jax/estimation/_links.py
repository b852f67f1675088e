"""Links from a learner's predictions, for designs. Call these inside `computing()`."""

from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..flow import Density, FeatureBlocks, Regression, Rows, Source
from ._padding import pad, padded_size
from ._repeat import AbstractRepeat

# A tilt cannot move a probability of exactly 0 or 1.
_MARGIN = 1e-4


def chance_link(
    repeat: AbstractRepeat,
    frame: str,
    probabilities: np.ndarray,
    response: np.ndarray,
    weights: Array,
    *,
    learned: np.ndarray | None = None,
    source: tuple[str, np.ndarray, np.ndarray] | None = None,
) -> Regression:
    """The link of a variable between 0 and 1. Every row of the frame is a query.

    Args:
        repeat: Whose data and features to use.
        frame: One of the data's frames.
        probabilities: The initial means, as rows by groups.
        response: Each row's value, or NaN if it is no record.
        weights: The subjects', as `regressions` was given them.
        learned: More features, as rows by groups by features, each of about unit size. The flow
            is doubly robust for an estimand if they span its weight on this link's residuals.
        source: The fields of a `Source`.
    """
    rows = repeat.data.frames()[frame]
    features = repeat.recipe.features[frame]
    shape = len(rows.group), rows.groups
    given = [("chances", probabilities.shape, shape), ("response", response.shape, shape[:1])]
    given += [] if learned is None else [("learned", learned.shape[:-1], shape)]
    given += (
        [] if source is None else [("source", source[1].shape + source[2].shape[:1], shape[:1] * 2)]
    )
    for name, found, needed in given:
        if found != needed:
            raise ValueError(f"{name} has shape {found}, but the frame {frame!r} needs {needed}.")
    if not np.isfinite(probabilities).all():
        raise ValueError("chances must be finite in every row, whether or not it is a record.")
    probabilities = np.clip(probabilities, _MARGIN, 1 - _MARGIN)
    masses = np.stack([1 - probabilities, probabilities], axis=-1)
    if learned is not None:
        # `clever_tilt` takes the first learned feature for a constant.
        learned = np.concatenate([np.ones((*shape, 1)), learned], axis=-1)

    def at(chosen: np.ndarray | slice, blocks: FeatureBlocks) -> Rows:
        if learned is not None:
            blocks = blocks.with_clever(_padded(learned[chosen]), 1.0)
        return Rows(blocks, _padded(masses[chosen]))

    # The flow's time goes on the records, so where they are few they are laid out by themselves.
    kept = np.flatnonzero(~np.isnan(response))
    everywhere = at(slice(None), features)
    records = everywhere
    queries = None
    subjects = rows.subjects
    if len(kept) and 2 * padded_size(len(kept)) <= padded_size(shape[0]):
        layout = features.by_row()[pad(kept)], _padded(rows.group[kept]), rows.groups
        records = at(kept, FeatureBlocks.from_rows(*layout, features.trace_error))
        queries = everywhere
        subjects = kept if subjects is None else subjects[kept]
    else:
        kept = np.arange(shape[0])
    nobody = (0, padded_size(len(kept)) - len(kept)), len(weights)
    return Regression(
        values=jnp.asarray(np.arange(2.0)),
        nodes=jnp.asarray(np.arange(2.0)[:, None]),
        records=records,
        group=_padded(rows.group[kept]),
        response=_padded(np.nan_to_num(response[kept])[:, None]),
        at_risk=jnp.asarray(pad(~np.isnan(response[kept]), zeros=True)),
        subject_weights=weights,
        subjects=None
        if subjects is None
        else jnp.asarray(np.pad(subjects, nobody[0], constant_values=nobody[1])),
        queries=queries,
        source=source and Source(source[0], _padded(source[1][kept]), _padded(source[2][kept])),
    )


def _padded(values: np.ndarray) -> Array:
    return jnp.asarray(pad(values))


def each_subject(values: Array, subjects: int, each: int) -> Array:
    """From a frame with `each` rows a subject, in order, to subjects by rows. Both are padded."""
    return values[pad(np.arange(subjects * each).reshape(subjects, each))]


def policy_density(means: Array, weights: Array, levels: tuple[Hashable, ...]) -> Density:
    """What `ATE`, `ArmMean` and the ratios need, from each subject's mean under each policy.

    Nobody receives a policy, so the propensity is NaN, and so is any estimand that uses it.
    """
    law = jnp.stack([1 - means, means], axis=-1)
    nowhere = jnp.zeros((len(means), 0)), weights, jnp.full_like(means, jnp.nan)
    return Density(*nowhere, law, jnp.arange(2.0), levels=levels)

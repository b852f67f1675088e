"""From a program's arrays to its model: a regression that flows for each arm that is read."""

from collections.abc import Iterator

import numpy as np

from .._defaults import Defaults
from ..inference import gram_inverse
from ..models import (
    Cell,
    Expanded,
    ExpansionModel,
    MeanRegression,
    Spanned,
    TwoPointSupport,
    small_count_terms,
)
from ._data import Programmed
from ._learners import two_values
from ._representers import Arrays, key
from ._teacher import task_name

# The most representers of one regression that get clever covariates, beside its probability's.
_MOST_SPANNED = 16
# One gets none if the others leave less than this share of its mean square.
_NEGLIGIBLE = 1e-4


def parts_of(data: Programmed) -> dict[str, tuple[int, int]]:
    """The name of each flow, with its regression and arm."""
    return {
        task_name(k) + f" (arm {arm + 1})" * (len(outline.arms) > 1): (k, arm)
        for k, outline in enumerate(data.outlines)
        for arm in data.arms_read(k)
    }


def model_of(
    data: Programmed, arrays: Arrays, *, weights: np.ndarray, clip: float, defaults: Defaults
) -> ExpansionModel:
    weights = weights / weights.sum()
    places = parts_of(data)
    parts = {}
    for name, (k, arm) in places.items():
        earlier = {
            source: arrays[key(k, f"shares of {j + 1}")][..., its_arm]
            for source, (j, its_arm) in places.items()
            if j < k
        }
        records = data.members(k, arm)
        probability = relative_probability(data, arrays, k, arm)
        riesz = arrays[key(k, "riesz")][..., arm] * np.minimum(probability / (clip + 1e-300), 1)
        parts[name] = Expanded(
            regression=_regression(data, arrays, k, arm, defaults),
            shares={source: own for source, own in earlier.items() if own[:, records].any()},
            loadings=arrays[key(k, "loadings")][..., arm],
            riesz=_with_records(riesz),
        )
    small_counts = _small_counts(data, arrays, parts, weights, defaults)
    return ExpansionModel(
        parts=parts,
        offset=arrays["offset"],
        subject_weights=weights,
        small_counts=small_counts,
        defaults=defaults,
    )


def relative_probability(data: Programmed, arrays: Arrays, k: int, arm: int) -> np.ndarray:
    """What `clip` bounds: that of being a record in the arm, over the share that are records."""
    share = np.average(data.records[k], weights=data.weights * arrays[key(k, "relevant")])
    return arrays[key(k, "probabilities")][:, arm] / share


def _with_records(blocks: np.ndarray) -> np.ndarray:
    """The rows as they are come twice: as the records, and as the first block of queries."""
    return np.concatenate([blocks[..., :1, :], blocks], axis=-2)


def _regression(
    data: Programmed, arrays: Arrays, k: int, arm: int, defaults: Defaults
) -> MeanRegression:
    records = data.members(k, arm)
    initial = _with_records(arrays[key(k, "means")][..., arm])
    support = TwoPointSupport.of(
        two_values(arrays, k),
        seen=records,
        outcome=arrays[key(k, "response")],
        fitted=initial[0],
        weights=data.weights,
        predictions=np.append(initial, arrays[key(k, "range")]),
        defaults=defaults,
    )
    return MeanRegression(
        predicts=task_name(k),
        frame=data.frame_name(k),
        records=records,
        initial=initial,
        observed=arrays[key(k, "observed")],
        two_values=two_values(arrays, k),
        spanned=tuple(_spanned(data, arrays, k, arm)),
        support=support,
    )


def _spanned(data: Programmed, arrays: Arrays, k: int, arm: int) -> Iterator[Spanned]:
    """The inverse of the arm's probability, and then each representer that is not yet spanned."""
    outline = data.outlines[k]
    records = data.members(k, arm)
    queried = arrays[key(k, "queried")][..., arm]
    queried = queried if (queried @ data.weights).any() else np.ones_like(queried)
    inverse = 1 / arrays[key(k, "probabilities")][:, arm]
    yield Spanned(np.tile(inverse, (1 + outline.blocks, 1)), queried)

    spanned = [np.ones(records.sum()), inverse[records]]
    for riesz in arrays[key(k, "clever")][..., arm]:
        own = riesz[0, records]
        terms = np.array(spanned)
        left = own - own @ terms.T @ gram_inverse(terms @ terms.T) @ terms
        if left @ left <= _NEGLIGIBLE * (own @ own) or len(spanned) == 2 + _MOST_SPANNED:
            continue
        spanned.append(own)
        if outline.shifted or riesz.min() < 0 < riesz.max():
            yield Spanned(_with_records(riesz), queried, is_signed=True)
        else:
            yield Spanned(_with_records(np.abs(riesz)), queried, has_constant=not own.all())


def _small_counts(
    data: Programmed,
    arrays: Arrays,
    parts: dict[str, Expanded],
    weights: np.ndarray,
    defaults: Defaults,
) -> np.ndarray:
    """Those of each arm's mean of a column, times what the entries would move by with that mean."""
    cells = []
    inverses = []
    totals = []
    for place, (name, (k, arm)) in enumerate(parts_of(data).items()):
        records = parts[name].regression.records
        if not parts[name].shares:
            outcome = np.where(data.records[k], arrays[key(k, "response")], np.nan)
            cells.append(Cell(records, outcome, targets=[place]))
        inverses.append(records / arrays[key(k, "probabilities")][:, arm])
        totals.append(parts[name].riesz[:, 0] @ (weights * records))
    terms = small_count_terms(
        cells,
        places=[slice(place, place + 1) for place in range(len(parts))],
        on_outcomes=inverses.__getitem__,
        totals=[1.0] * len(parts),
        weights=weights,
        design_effect=data.design_effect,
        defaults=defaults,
    )
    return np.transpose(totals) @ terms

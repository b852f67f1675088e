"""Which covariates an effect varies with, and the effect along one of them."""

import math

import numpy as np
import pandas as pd

from ..tables import Encoding
from ._checks import Evidence, sorted_groups
from ._model import EffectModel
from ._sample import FOLDS, Sample, as_columns, estimate_like

_SHUFFLED_ROWS = 2000
_ROWS_A_BIN = 100
_BINS = 3, 8


def importance(
    model: EffectModel, encoding: Encoding, x: np.ndarray, evidence: Evidence
) -> pd.DataFrame:
    """By shuffling one covariate at a time among the rows (Breiman, 2001).

    Half of the mean square change in the effect is Sobol's total index. Half of the rise in the
    held-out error is the same variance if the model is right, and 0 if it only fits noise.
    """
    sample = evidence.sample
    rng = np.random.default_rng(0)
    rows = rng.permutation(sample.reference)
    donors = x[rng.choice(len(x), len(rows), p=sample.weights)]
    few = rows[:_SHUFFLED_ROWS]
    weights = np.zeros(len(x))
    weights[rows] = (sample.weights * evidence.precision)[rows]
    weights /= weights.sum()

    def held_out_errors(values: np.ndarray) -> np.ndarray:
        errors = np.zeros(len(x))
        for fold in range(FOLDS):
            if (own := sample.folds[rows] == fold).any():
                errors[rows[own]] = evidence.scores[rows[own]] - model.without(fold, values[own])
        return errors

    effects = model(x[few])
    errors = held_out_errors(x[rows])
    changes = []
    rises = []
    moves = []
    for name in encoding.names:
        shuffled = x[rows]
        shuffled[:, encoding.positions(name)] = donors[:, encoding.positions(name)]
        changes.append(sample.weights[few] @ (model(shuffled[: len(few)]) - effects) ** 2)
        worse = held_out_errors(shuffled)
        rises.append((worse**2 - errors**2) / 2)
        moves.append(evidence.unsettled @ (weights * (worse - errors)))
    means = np.array(rises) @ weights
    covariance = evidence.inflation * sample.covariance(weights * (rises - means[:, None]))
    covariance += np.array(moves) @ np.transpose(moves)
    found = estimate_like(evidence.average, encoding.names, means, covariance)
    shares = np.array(changes) / max(np.sum(changes), 1e-300)
    table = pd.DataFrame({"share": shares} | as_columns(found), pd.Index(encoding.names))
    return table.rename_axis("covariate").sort_values("share", ascending=False, kind="stable")


def bins_of(
    encoding: Encoding, name: str, x: np.ndarray, sample: Sample
) -> tuple[np.ndarray, list[str], list[float]]:
    """Each row's level or range of a covariate, then each one's label and any mean number."""
    gaps = x[:, encoding.positions(name, "missing")].any(axis=1)
    groups = np.zeros(len(x), int)
    if numeric := encoding.positions(name, "number"):
        values = x[~gaps, numeric[0]]
        weights = sample.weights[~gaps]
        own = sorted_groups(values, weights, int(np.clip(len(x) // _ROWS_A_BIN, *_BINS)))
        groups[~gaps] = own
        ends = pd.Series(values).groupby(own).agg(["min", "max"]).to_numpy()
        labels = [f"{a:.4g}" if a == b else f"{a:.4g} to {b:.4g}" for a, b in ends]
        means = (np.bincount(own, weights * values) / np.bincount(own, weights)).tolist()
    else:
        levels = encoding.positions(name, "level")
        groups = x[:, levels].argmax(axis=1)
        labels = [str(encoding.columns[j].level) for j in levels]
        means = [math.nan] * len(levels)
    if gaps.any():
        return np.where(gaps, len(labels), groups), [*labels, "missing"], [*means, math.nan]
    return groups, labels, means

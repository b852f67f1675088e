"""Formats 1 to 3, converted to format 4 as they are read.

This file is frozen: it holds the constants and formulas of the releases that wrote those formats,
so that their fits keep their numbers. Only the readers of saved fits and of study folders call it.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..models import MeansModel
from ..problems import AbstractModel
from ..tables import Column, Covariates, Originals

# A field that is added to `Defaults` needs an entry here, with the value that does what was done
# before it. Files of any format that lack the field take that.
EARLIER_DEFAULTS = {
    "bandwidth": 1.4,
    "constant_weight": 1.0,
    "covariates_weight": 0.16,
    "log_odds_weight": 0.25,
    "inverse_probability_weight": 0.015,
    "rank": 128,
    "learned_rank": 128,
    "quick_rank": 16,
    "regression_rank": 32,
    "hazard_rank": 16,
    "eigenvalue_cut": 0.03,
    "score_threshold": 0.01,
    "log_floor": 0.02,
    "inverse_floor": 50.0,
    "floor_exponent": 0.75,
    "sequence_inverse_floor": 10.0,
    "sequence_inverse_multiple": 4.0,
    "unsupported_share": 0.2,
    "least_shift_spread": 0.5,
    "support_width": 10.0,
    "least_residual_spread": 0.02,
    "shape_bumps": 8,
    "time_amplitudes": [1.0, 0.4, 0.25, 0.18],
    "time_marks": [0.0, 0.45, 0.85],
    "least_entry_survival": 0.02,
    "dose_knots": [0.05, 0.35, 0.65, 0.95],
    "carried_terms": 32,
    "rows_per_carried_term": 10,
    "carry_ridge": 1e-7,
    "variance_time_multiple": 5.0,
    "variance_least_time": 100.0,
    "clever_inflation": 1.5,
    "imagined_events": 3.5,
    "enough_events": 20.0,
    "weight_softening": 0.05,
    "imagined_units": 1.0,
    "imagined_freedom": 3.0,
    "unsolved_score": 1.5,
    "extension_score": 1e300,
    "tuning_rows": 16_384,
    "tuning_regressions": 16,
    "tuning_landmarks": 64,
    "tuning_steps": 20,
    "tuning_rate": 0.25,
    "chance_gain": 6.0,
    "useful_gain": 0.005,
}


def converted(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    version = header["version"]
    arrays = dict(arrays)
    header = {"design": "point"} | header
    header["first_format"] = version
    header["defaults"] = {}
    header["warnings"] = header.pop("cautions")
    if version < 3:
        header["compact"] = False
    if version < 2 or header["kernel_weights"] is None:
        header["kernel_weights"] = None
        header["tuned"] = False
    if "originals" not in header:
        covariates = Covariates(arrays["covariates"], tuple(Column(**c) for c in header["columns"]))
        columns = {name: _as_given(covariates, name) for name in covariates.sources}
        header["originals"] = Originals(columns, None).describe(arrays)
    splits = []
    for k, split in enumerate(header["splits"]):
        prefix = f"split{k}/"
        problem = _outcome_law(arrays, prefix) if header["design"] == "point" else {}
        own = [key.removeprefix(prefix) for key in arrays if key.startswith(prefix)]
        predictions = sorted(
            (name for name in own if "/" not in name),
            key=lambda name: (name != "outcome", name != "propensity"),
        )
        splits.append(split | {"problem": problem, "predictions": predictions})
    return header | {"splits": splits}, arrays


def _as_given(covariates: Covariates, name: str) -> pd.Series:
    """Format 1 has only the encoded rows. Text levels that are not sorted had an order given."""
    column = covariates.decoded(name).mask(covariates.missing(name))
    levels = list(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else []
    if all(isinstance(level, str) for level in levels) and levels != sorted(levels):
        return column.cat.as_ordered()
    return column.astype(object).infer_objects()


def _outcome_law(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, dict[str, str]]:
    """Of a problem's arrays, the point design's files had only the outcome's initial law."""
    arrays[f"{prefix}outcome"] = arrays.pop(f"{prefix}outcome_mean")
    values = arrays.pop(f"{prefix}outcome_nodes")
    outcome = np.where(np.isnan(arrays["outcome"]), values[0], arrays["outcome"])
    parts = {
        "values": values,
        "nodes": (values - values.mean())[:, None],
        "response": (outcome - values.mean())[:, None],
        "initial": arrays.pop(f"{prefix}outcome_masses"),
        "dispersion": arrays.pop(f"{prefix}outcome_dispersion", np.ones(())),
    }
    keys = {part: f"{prefix}outcome/{part}" for part in parts}
    arrays.update({keys[part]: array for part, array in parts.items()})
    return {"outcome": keys}


class EarlierRelease(NamedTuple):
    """In format 3, each design of means had its own small-count correction."""

    format: int

    def amended(self, model: AbstractModel, design: str, data: Any) -> AbstractModel:
        if design == "point" or not isinstance(model, MeansModel):
            return model
        formula = _of_policies if design in ("longitudinal", "dose") else _of_cells
        return dataclasses.replace(model, small_counts=formula(model, data))


def _imagined(events: int, rows: int, design_effect: float) -> float:
    return 3.5 * max(1 - events / design_effect / 20, 0) * max(1 - 2 * events / rows, 0)


def _of_policies(model: MeansModel, data: Any) -> np.ndarray:
    """One term for each policy's mean, if the outcome has two values."""
    terms = np.zeros(model.places[-1].stop)
    design_effect = data.design_effect_of(data.rare * 1.0)
    for members, outcome, (target,) in model.cells if data.two_values else ():
        counted = members & (data.weights > 0)
        if not (people := int(counted.sum())):
            continue
        low, high = data.two_values
        events = int(np.sum(counted & (outcome == high)))
        imagined = _imagined(min(events, people - events), people, design_effect)
        riesz = model.on_outcomes(target)
        carried = data.weights * np.minimum(riesz, 20 * np.median(riesz[riesz > 0]))
        share = carried @ carried / carried.sum() ** 2
        terms[target] = (high - low) * np.sqrt(imagined) * design_effect * share
    return np.diag(terms)


def _of_cells(model: MeansModel, data: Any) -> np.ndarray:
    """An imagined event falls on one subject, and moves every target by that subject's weight."""
    outcome = data.outcome
    design_effect = data.design_effect
    terms = [np.zeros((len(model.targets), 1))]
    for cell in model.cells:
        members = cell.members & (data.weights > 0)
        if not (rows := int(members.sum())):
            continue
        ends = np.nanmin(outcome), np.nanmax(outcome)
        events, usual = min((int(np.sum(outcome[members] != end)), end) for end in ends)
        if not (imagined := min(_imagined(events, rows, design_effect), rows / 4)):
            continue
        size = np.sqrt(np.mean((outcome[data.observed & (outcome != usual)] - usual) ** 2))
        weights = np.array([model.on_outcomes(target)[members] for target in cell.targets])
        weights = np.minimum(weights, 20 * np.median(weights, axis=1, keepdims=True))
        weights *= data.weights[members] / data.weights.sum()
        probabilities = weights.sum(axis=0) / weights.sum()
        root = np.transpose(np.linalg.qr((weights * np.sqrt(probabilities)).T, mode="r"))
        terms.append(np.sqrt(imagined) * design_effect * size * root)
    return np.hstack(terms)

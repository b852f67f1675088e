"""The saved form of a fit. docs/files.md describes it; a change needs a new version."""

import contextlib
import dataclasses
import os
import pickle
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .. import flow
from ..flow import RESULTS, AbstractRule, ScoreBelow, Solution
from ..flow._design import Design
from ..flow._solution import Trace
from ..inference._learned import KernelWeights
from ._arrays import make_sample, pad, padded_density
from ._covariates import Column, Covariates
from ._crossfit import Score
from ._data import Data
from ._files import read_archive, write_archive
from ._originals import Originals
from ._predictions import Learners, Predictions
from ._settings import Settings
from ._split import Recipe, Split

_KIND, _VERSION = "kdpe_jax fit", 2
_RESULTS = ("converged", "already_converged", "max_steps_reached", "max_time_reached", "not_finite")
_RULES = ("ScoreBelow", "DensityPlateau", "ScorePlateau", "VanishingDirection", "VarianceDominated")
_OTHER_RULE = (
    "The stopping rule could not be saved, so flows run after loading (for subgroups, quantiles "
    "and the bootstrap) use the default one."
)


def write(path: str | os.PathLike[str], splits: Sequence[Split], settings: Settings) -> None:
    write_archive(path, _KIND, _VERSION, *_describe(splits, settings))


def read(path: str | os.PathLike[str]) -> tuple[list[Split], Settings]:
    with read_archive(path, _KIND, _VERSION) as (header, arrays):
        return _restore(header, arrays, _rule(header["stop"]))


def to_pickle(splits: Sequence[Split], settings: Settings) -> dict[str, Any]:
    """The saved form, with the learners and the stopping rule too if pickle can hold them."""
    header, arrays = _describe(splits, settings)
    stop = jax.device_get(splits[0].recipe.options["stop"])
    code = {}
    for name, value in (("learners", settings.learners), ("stop", stop)):
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            code[name] = pickle.dumps(value)
    arrays = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    return {"header": header | {"version": _VERSION}, "arrays": arrays, "code": code}


def from_pickle(state: dict[str, Any]) -> tuple[list[Split], Settings]:
    header, code = state["header"], {}
    for name, pickled in state["code"].items():
        with contextlib.suppress(ImportError, AttributeError):  # Defined in another program.
            code[name] = pickle.loads(pickled)
    splits, settings = _restore(header, state["arrays"], code.get("stop", _rule(header["stop"])))
    return splits, settings._replace(learners=code.get("learners", settings.learners))


def _describe(splits: Sequence[Split], settings: Settings) -> tuple[dict[str, Any], dict[str, Any]]:
    data, (design, weights, options, tuned) = splits[0].data, splits[0].recipe
    learners = settings.learners
    arrays = {
        "covariates": data.covariates.values,
        "treatment": data.treatment,
        "outcome": data.outcome,
        "weights": data.weights,
        "clusters": data.clusters,
        "features": np.asarray(design.scatter(design.features.mT))[: data.rows],
        "trace_error": design.trace_error,
        "bandwidth": settings.bandwidth,
        "tuning": settings.tuning,
    }
    header = {
        "roles": data.roles,
        "columns": [column._asdict() for column in data.covariates.columns],
        "originals": data.originals.describe(arrays),
        "levels": data.levels,
        "events": data.events,
        "notes": data.notes,
        "cautions": data.cautions,
        "folds": settings.folds,
        "seed": settings.seed,
        "subgroup": settings.subgroup,
        "default_learners": learners is not None and learners.are_default,
        "stop": [_describe_rule(rule) for rule in options["stop"].alternatives()],
        "kernel_weights": weights and {k: float(v) for k, v in weights._asdict().items()},
        "tuned": tuned,
        "max_steps": options["max_steps"],
        "splits": [_describe_split(split, f"split{k}", arrays) for k, split in enumerate(splits)],
    }
    return header, arrays


def _describe_rule(rule: AbstractRule) -> dict[str, Any] | None:
    if rule.name not in _RULES or type(rule) is not getattr(flow, rule.name):
        return None
    values = {field.name: getattr(rule, field.name) for field in dataclasses.fields(rule)}
    return {"name": rule.name} | {k: None if v is None else float(v) for k, v in values.items()}


def _describe_split(split: Split, prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    predictions, flows = split.predictions, {}
    own = {
        "outcome_mean": predictions.outcome,
        "propensity": predictions.propensity,
        "observed": predictions.observed,
        "outcome_nodes": split.initial.outcome_nodes,
        "outcome_masses": np.asarray(split.initial.outcome)[: split.data.rows],
    }
    for name, solution in split.means.solutions.items():
        reached = ~np.isnan(np.asarray(solution.trace.time))
        for part, values in solution.trace._asdict().items():
            own[f"{name}/{part}"] = np.asarray(values)[reached]
        flows[name] = {
            "result": next(r for r in _RESULTS if solution.result == getattr(RESULTS, r)),
            "steps": int(solution.steps),
            "rules": solution.rules,
            "fired": np.asarray(solution.fired).tolist(),
        }
    arrays |= {f"{prefix}/{name}": values for name, values in own.items()}
    return {"scores": predictions.scores, "flows": flows}


def _restore(
    header: dict[str, Any], arrays: dict[str, np.ndarray], stop: AbstractRule | None
) -> tuple[list[Split], Settings]:
    columns = tuple(Column(**column) for column in header["columns"])
    covariates = Covariates(arrays["covariates"], columns)
    if "originals" in header:
        originals = Originals.restore(header["originals"], arrays)
    else:
        originals = Originals(
            {name: _as_given(covariates, name) for name in covariates.sources}, None
        )
    data = Data(
        roles=header["roles"],
        covariates=covariates,
        originals=originals,
        treatment=arrays["treatment"],
        levels=tuple(header["levels"]),
        outcome=arrays["outcome"],
        events=header["events"] and tuple(header["events"]),
        weights=arrays["weights"],
        clusters=arrays.get("clusters"),
        notes=tuple(header["notes"]) + ((_OTHER_RULE,) if stop is None else ()),
        cautions=tuple(header["cautions"]),
    )
    features, error = jnp.asarray(pad(arrays["features"])), jnp.asarray(arrays["trace_error"])
    design = Design.from_features(make_sample(data), features, len(data.levels), error)
    options = {"stop": ScoreBelow() if stop is None else stop, "max_steps": header["max_steps"]}
    recipe, splits = Recipe(design, None, options), []
    if header["version"] > 1 and header["kernel_weights"] is not None:
        weights = KernelWeights(**header["kernel_weights"])
        recipe = Recipe(design, weights, options, header["tuned"])
    for k, described in enumerate(header["splits"]):
        own = {name.removeprefix(f"split{k}/"): values for name, values in arrays.items()}
        splits.append(_split(data, recipe, described, own))
    learners = Learners(folds=header["folds"]) if header["default_learners"] else None
    tuned = arrays.get("bandwidth"), arrays.get("tuning")
    return splits, Settings(learners, header["folds"], header["seed"], *tuned, header["subgroup"])


def _as_given(covariates: Covariates, name: str) -> pd.Series:
    """Version 1 has only the encoded rows. Text levels that are not sorted had an order given."""
    column = covariates.decoded(name).mask(covariates.missing(name))
    levels = list(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else []
    if all(isinstance(level, str) for level in levels) and levels != sorted(levels):
        return column.cat.as_ordered()
    return column.astype(object).infer_objects()


def _rule(described: list[dict[str, Any] | None]) -> AbstractRule | None:
    rule = None
    for one in described:
        if one is None or one["name"] not in _RULES:
            return None
        own = getattr(flow, one["name"])(**{k: v for k, v in one.items() if k != "name"})
        rule = own if rule is None else rule | own
    return rule


def _split(data: Data, recipe: Recipe, described: dict, arrays: dict[str, Any]) -> Split:
    scores = {name: [Score(*row) for row in rows] for name, rows in described["scores"].items()}
    observed = arrays.get("observed")
    predictions = Predictions(arrays["outcome_mean"], arrays["propensity"], observed, scores)
    law = arrays["outcome_nodes"], arrays["outcome_masses"]
    initial = padded_density(make_sample(data), predictions, *law)
    solutions = {}
    for name, ended in described["flows"].items():
        trace = Trace(*(arrays[f"{name}/{part}"] for part in Trace._fields))
        # At the length that a solve gives it, the trace shares a fresh fit's compiled programs.
        spare = recipe.options["max_steps"] + 1 - len(trace.time)
        whole = (np.concatenate([v, np.full((spare, *v.shape[1:]), np.nan)]) for v in trace)
        solutions[name] = Solution(
            density=initial,
            coefficients=jnp.asarray(trace.coefficients[-1]),
            time=jnp.asarray(trace.time[-1]),
            score=jnp.asarray(trace.score[-1]),
            result=getattr(RESULTS, _RESULTS[_RESULTS.index(ended["result"])]),
            steps=jnp.asarray(ended["steps"]),
            trace=Trace(*map(jnp.asarray, whole)),
            fired=jnp.asarray(ended["fired"]),
            rules=tuple(ended["rules"]),
        )
    return Split(data, predictions, recipe, initial=initial, solutions=solutions)

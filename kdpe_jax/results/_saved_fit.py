"""The saved form of a fit. docs/files.md describes it; a change needs a new version."""

import contextlib
import dataclasses
import os
import pickle
from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .._support import NewerFormatError, read_archive, write_archive
from ..estimation import AbstractRepeat, Recipe, RepeatT, Settings, pad
from ..flow import (
    RESULTS,
    AbstractRule,
    Density,
    DensityPlateau,
    FeatureBlocks,
    ScoreBelow,
    ScorePlateau,
    Solution,
    Trace,
    VanishingDirection,
    VarianceDominated,
)
from ..inference import KernelWeights
from ..nuisance import Predictions, Score
from ..tables import Column, Covariates, Originals, Subjects

_KIND = "kdpe_jax fit"
_VERSION = 3
_RESULTS = ("converged", "already_converged", "max_steps_reached", "max_time_reached", "not_finite")
_RULES = {
    rule.__name__: rule
    for rule in (ScoreBelow, DensityPlateau, ScorePlateau, VanishingDirection, VarianceDominated)
}
_OTHER_RULE = (
    "The stopping rule could not be saved, so flows run after loading (for subgroups, quantiles "
    "and the bootstrap) use the default one."
)


def write_fit(
    path: str | os.PathLike[str], repeats: Sequence[AbstractRepeat], settings: Settings
) -> None:
    write_archive(path, _KIND, _VERSION, *_describe(repeats, settings))


def read_fit(
    path: str | os.PathLike[str], designs: Mapping[str, type[AbstractRepeat]]
) -> tuple[list[AbstractRepeat], Settings]:
    with read_archive(path, _KIND, _VERSION) as (header, arrays):
        if (design := header.get("design", "point")) not in designs:
            raise NewerFormatError(
                f"{os.fspath(path)!r} holds a {design} fit. Import that design, or upgrade."
            )
        return _restore(designs[design], header, arrays, _rule(header["stop"]))


def to_pickle(repeats: Sequence[AbstractRepeat], settings: Settings) -> dict[str, Any]:
    """The saved form, with the learners and the stopping rule too if pickle can hold them."""
    header, arrays = _describe(repeats, settings)
    stop = jax.device_get(repeats[0].recipe.options["stop"])
    code = {}
    for name, value in (("learners", settings.learners), ("stop", stop)):
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            code[name] = pickle.dumps(value)
    arrays = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    return {"header": header | {"version": _VERSION}, "arrays": arrays, "code": code}


def from_pickle(state: dict[str, Any], design: type[RepeatT]) -> tuple[list[RepeatT], Settings]:
    header = state["header"]
    code = {}
    for name, pickled in state["code"].items():
        with contextlib.suppress(ImportError, AttributeError):  # Defined in another program.
            code[name] = pickle.loads(pickled)
    repeats, settings = _restore(
        design, header, state["arrays"], code.get("stop", _rule(header["stop"]))
    )
    return repeats, settings._replace(learners=code.get("learners", settings.learners))


def _describe(
    repeats: Sequence[AbstractRepeat], settings: Settings
) -> tuple[dict[str, Any], dict[str, Any]]:
    data = repeats[0].data
    (features, weights, options, tuned, compact) = repeats[0].recipe
    arrays: dict[str, Any] = {"bandwidth": settings.bandwidth, "tuning": settings.tuning}
    for name, frame in data.frames().items():
        arrays[_key("features", name)] = np.asarray(features[name].by_row())[: len(frame.group)]
        arrays[_key("trace_error", name)] = features[name].trace_error
    header = {
        "design": repeats[0].name,
        **_describe_data(data, arrays),
        "folds": settings.folds,
        "seed": settings.seed,
        "subgroup": settings.subgroup,
        "default_learners": settings.learners is not None and settings.learners.are_default,
        "stop": [_describe_rule(rule) for rule in options["stop"].alternatives()],
        "kernel_weights": weights and {k: float(v) for k, v in weights._asdict().items()},
        "tuned": tuned,
        "compact": compact,
        "max_steps": options["max_steps"],
        "splits": [_describe_repeat(one, f"split{k}/", arrays) for k, one in enumerate(repeats)],
    }
    return header, arrays


def _key(part: str, frame: str) -> str:
    return part if frame == "covariates" else f"{part}/{frame}"


def _describe_data(data: Subjects, arrays: dict[str, Any]) -> dict[str, Any]:
    header = {}
    for name, value in vars(data).items():
        if isinstance(value, Covariates):
            arrays[name] = value.values
            header[_key("columns", name)] = [column._asdict() for column in value.columns]
        elif isinstance(value, np.ndarray):
            arrays[name] = value
        else:
            header[name] = value.describe(arrays) if isinstance(value, Originals) else value
    header["cautions"] = header.pop("warnings")
    return header


def _describe_repeat(repeat: AbstractRepeat, prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    flows = {}
    arrays |= {prefix + name: values for name, values in repeat.saved_arrays().items()}
    for name, solution in repeat.flows().solutions.items():
        reached = ~np.isnan(np.asarray(solution.trace.time))
        for part, values in solution.trace._asdict().items():
            arrays[f"{prefix}{name}/{part}"] = np.asarray(values)[reached]
        flows[name] = {
            "result": next(r for r in _RESULTS if solution.result == getattr(RESULTS, r)),
            "steps": int(solution.steps),
            "rules": solution.rules,
            "fired": np.asarray(solution.fired).tolist(),
        }
    return {"scores": repeat.predictions.scores, "flows": flows}


def _restore(
    design: type[RepeatT],
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    stop: AbstractRule | None,
) -> tuple[list[RepeatT], Settings]:
    data = _restore_data(design.data_type, header, arrays)
    data = data.annotated(notes=[_OTHER_RULE] if stop is None else [])
    features = {}
    for name, frame in data.frames().items():
        values, error = (arrays[_key(part, name)] for part in ("features", "trace_error"))
        rows = jnp.asarray(pad(values)), jnp.asarray(pad(frame.group))
        features[name] = FeatureBlocks.from_rows(*rows, frame.groups, jnp.asarray(error))
    options = {"stop": ScoreBelow() if stop is None else stop, "max_steps": header["max_steps"]}
    recipe = Recipe(features, None, options, compact=header["version"] > 2 and header["compact"])
    repeats = []
    if header["version"] > 1 and header["kernel_weights"] is not None:
        recipe = recipe._replace(
            weights=KernelWeights(**header["kernel_weights"]), tuned=header["tuned"]
        )
    for k, described in enumerate(header["splits"]):
        prefix = f"split{k}/"
        saved = {key.removeprefix(prefix): v for key, v in arrays.items() if key.startswith(prefix)}
        solutions = {}
        for name, ended in described["flows"].items():
            trace = [saved.pop(f"{name}/{part}") for part in Trace._fields]
            solutions[name] = _solution(trace, ended, header["max_steps"])
        scores = {name: [Score(*row) for row in rows] for name, rows in described["scores"].items()}
        repeats.append(design.restored(data, Predictions(saved, scores), recipe, solutions))
    learners = design.learners_type(folds=header["folds"]) if header["default_learners"] else None
    tuned = arrays.get("bandwidth"), arrays.get("tuning")
    return repeats, Settings(learners, header["folds"], header["seed"], *tuned, header["subgroup"])


def _restore_data(
    kind: type[Subjects], header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> Subjects:
    fields: dict[str, Any] = {}
    header = header | {"warnings": header["cautions"]}
    for name in (field.name for field in dataclasses.fields(kind)):
        if (key := _key("columns", name)) in header:
            fields[name] = Covariates(arrays[name], tuple(Column(**c) for c in header[key]))
        else:
            value = arrays.get(name, header.get(name))
            fields[name] = tuple(value) if isinstance(value, list) else value
    if "originals" in header:
        fields["originals"] = Originals.restore(header["originals"], arrays)
    else:
        covariates = fields["covariates"]
        fields["originals"] = Originals(
            {n: _as_given(covariates, n) for n in covariates.sources}, None
        )
    return kind(**fields)


def _solution(trace: list[np.ndarray], ended: dict[str, Any], max_steps: int) -> Solution:
    # At the length that a solve gives it, the trace shares a fresh fit's compiled programs.
    spare = max_steps + 1 - len(trace[0])
    whole = (np.concatenate([v, np.full((spare, *v.shape[1:]), np.nan)]) for v in trace)
    last = Trace(*(jnp.asarray(values[-1]) for values in trace))
    return Solution(
        density=cast(Density, None),
        coefficients=last.coefficients,
        time=last.time,
        score=last.score,
        result=getattr(RESULTS, _RESULTS[_RESULTS.index(ended["result"])]),
        steps=jnp.asarray(ended["steps"]),
        trace=Trace(*map(jnp.asarray, whole)),
        fired=jnp.asarray(ended["fired"]),
        rules=tuple(ended["rules"]),
    )


def _describe_rule(rule: AbstractRule) -> dict[str, Any] | None:
    if rule.name not in _RULES or type(rule) is not _RULES[rule.name]:
        return None
    values = {field.name: getattr(rule, field.name) for field in dataclasses.fields(rule)}
    return {"name": rule.name} | {k: None if v is None else float(v) for k, v in values.items()}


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
        part = _RULES[one["name"]](**{k: v for k, v in one.items() if k != "name"})
        rule = part if rule is None else rule | part
    return rule

"""The saved form of a fit. docs/formats.md describes it; a change needs a new version."""

import contextlib
import dataclasses
import os
import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._defaults import Defaults
from .._support import NewerFormatError, read_archive, write_archive
from ..estimation import AbstractDesign, CrossFitEstimator, Recipe, Settings, by_imputation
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
    compiled_quickly,
)
from ..inference import KernelWeights
from ..nuisance import Predictions, Score
from ..problems import Kernel, pad
from ..tables import MOST_CELLS, Subjects, require_within
from ._earlier_formats import EARLIER_DEFAULTS, EarlierRelease, converted
from ._saved_data import describe_data, hashable, member_of, restore_data
from ._saved_problem import describe_problem, restore_problem

_KIND = "kdpe_jax fit"
_VERSION = 6
_RESULTS = ("converged", "already_converged", "max_steps_reached", "max_time_reached", "not_finite")
_RULES = {
    rule.__name__: rule
    for rule in (ScoreBelow, DensityPlateau, ScorePlateau, VanishingDirection, VarianceDominated)
}
_OTHER_RULE = (
    "The stopping rule could not be saved, so flows run after loading (for subgroups, quantiles "
    "and the bootstrap) use the default one."
)

Parts = tuple[list[CrossFitEstimator], Settings]
# A header, and the arrays by name.
_Described = tuple[dict[str, Any], dict[str, Any]]


class Saved(NamedTuple):
    """One fit, or one for each of some `outcomes`, which may be an ordered one's thresholds."""

    fits: list[Parts]
    outcomes: list[Any] | None
    thresholds: Any


def write_fit(path: str | os.PathLike[str], parts: Parts) -> None:
    write_archive(path, _KIND, _VERSION, *_describe(*parts))


def write_fits(path: str | os.PathLike[str], fits: Mapping[Any, Parts], thresholds: Any) -> None:
    header, arrays = _nested([_describe(*parts) for parts in fits.values()], "outcome")
    names = [name if isinstance(name, str | int) else str(name) for name in fits]
    write_archive(
        path, _KIND, _VERSION, header | {"names": names, "thresholds": thresholds}, arrays
    )


def read_fits(path: str | os.PathLike[str], designs: Mapping[str, type[AbstractDesign]]) -> Saved:
    with read_archive(path, _KIND, _VERSION) as saved:
        header, arrays = _current(*saved)
        if (design := header["design"]) not in designs:
            raise NewerFormatError(
                f"{os.fspath(path)!r} holds a {design} fit. Import that design, or upgrade."
            )
        fits = [_restore(designs[design], *one) for one in _unnested(header, arrays, "outcome")]
        return Saved(fits, header.get("names"), header.get("thresholds"))


def _nested(parts: Sequence[_Described], kind: str) -> _Described:
    """The first, with the others inside it."""
    (header, arrays), *others = parts
    for k, (_, own) in enumerate(others, start=1):
        arrays = arrays | {f"{kind}{k}/{name}": array for name, array in own.items()}
    return header | {f"other_{kind}s": [own for own, _ in others]}, arrays


def _unnested(header: dict[str, Any], arrays: dict[str, Any], kind: str) -> Iterator[_Described]:
    yield header, arrays
    for k, own in enumerate(header.get(f"other_{kind}s", ()), start=1):
        prefix = f"{kind}{k}/"
        yield (
            own,
            {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)},
        )


def to_pickle(repeats: Sequence[CrossFitEstimator], settings: Settings) -> dict[str, Any]:
    """The saved form, with the learners and the stopping rule too if pickle can hold them."""
    header, arrays = _describe(repeats, settings)
    stop = jax.device_get(repeats[0].recipe.options["stop"])
    code = {}
    for name, value in (("learners", settings.learners), ("stop", stop)):
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            code[name] = pickle.dumps(value)
    arrays = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    return {"header": header | {"version": _VERSION}, "arrays": arrays, "code": code}


def from_pickle(state: dict[str, Any], design: type[AbstractDesign]) -> Parts:
    code = {}
    for name, pickled in state["code"].items():
        with contextlib.suppress(ImportError, AttributeError):  # Defined in another program.
            code[name] = pickle.loads(pickled)
    header, arrays = _current(state["header"], state["arrays"])
    repeats, settings = _restore(design, header, arrays, stop=code.get("stop"))
    return repeats, settings._replace(learners=code.get("learners", settings.learners))


def _current(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    return converted(header, arrays) if header["version"] < 4 else (header, arrays)


# Writing.


def _describe(repeats: Sequence[CrossFitEstimator], settings: Settings) -> _Described:
    return _nested([_describe_table(own, settings) for own in by_imputation(repeats)], "imputation")


def _describe_table(repeats: Sequence[CrossFitEstimator], settings: Settings) -> _Described:
    data = repeats[0].data
    recipe = repeats[0].recipe
    weights = recipe.kernel.weights
    arrays: dict[str, Any] = {"bandwidth": settings.bandwidth, "tuning": settings.tuning}
    for name, frame in data.frames().items():
        features = recipe.kernel.features[name]
        arrays[member_of("features", name)] = np.asarray(features.by_row())[: len(frame.group)]
        arrays[member_of("trace_error", name)] = features.trace_error
    header = {
        "design": repeats[0].design.name,
        "first_format": recipe.release.format
        if recipe.release
        else max(settings.first_format or _VERSION, 4),
        **describe_data(data, arrays),
        "folds": settings.folds,
        "seed": settings.seed,
        "subgroup": settings.subgroup,
        "default_learners": settings.learners is not None and settings.learners.are_default,
        "quick": settings.is_quick,
        "defaults": dataclasses.asdict(recipe.defaults),
        "stop": [_describe_rule(rule) for rule in recipe.options["stop"].alternatives()],
        "kernel_weights": weights and {k: float(v) for k, v in weights._asdict().items()},
        "tuned": recipe.tuned,
        "compact": recipe.compact,
        "max_steps": recipe.options["max_steps"],
        "splits": [_describe_repeat(one, f"split{k}/", arrays) for k, one in enumerate(repeats)],
    }
    return header, arrays


def _describe_repeat(
    repeat: CrossFitEstimator, prefix: str, arrays: dict[str, Any]
) -> dict[str, Any]:
    arrays |= {prefix + name: values for name, values in repeat.predictions.arrays.items()}
    arrays[f"{prefix}folds"] = repeat.predictions.folds
    starts = repeat.predictions.starts
    for k, start in enumerate(starts):
        arrays |= {f"{prefix}start{k}/{name}": values for name, values in start.items()}
    flows = {}
    for name, solution in repeat.flows.solutions.items():
        reached = ~np.isnan(np.asarray(solution.trace.time))
        for part, values in solution.trace._asdict().items():
            arrays[f"{prefix}{name}/{part}"] = np.asarray(values)[reached]
        flows[name] = {
            "result": next(r for r in _RESULTS if solution.result == getattr(RESULTS, r)),
            "steps": int(solution.steps),
            "rules": solution.rules,
            "fired": np.asarray(solution.fired).tolist(),
        }
    return {
        "predictions": list(repeat.predictions.arrays),
        "starts": [list(start) for start in starts],
        "scores": repeat.predictions.scores,
        "problem": describe_problem(repeat.estimation().problem, prefix, arrays),
        "flows": flows,
    }


def _describe_rule(rule: AbstractRule) -> dict[str, Any] | None:
    if rule.name not in _RULES or type(rule) is not _RULES[rule.name]:
        return None
    values = {field.name: getattr(rule, field.name) for field in dataclasses.fields(rule)}
    return {"name": rule.name} | {k: None if v is None else float(v) for k, v in values.items()}


# Reading.


def _restore(
    design_type: type[AbstractDesign],
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    *,
    stop: AbstractRule | None = None,
) -> Parts:
    """A pickle may give a rule to `stop` by that a file could not hold."""
    each = _unnested(header, arrays, "imputation")
    tables = [_restore_table(design_type, *one, stop=stop) for one in each]
    return [repeat for repeats, _ in tables for repeat in repeats], tables[0][1]


def _restore_table(
    design_type: type[AbstractDesign],
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    *,
    stop: AbstractRule | None,
) -> Parts:
    saved = EARLIER_DEFAULTS | header["defaults"]
    defaults = Defaults(**{name: hashable(value) for name, value in saved.items()})
    data = restore_data(design_type.data_type, header, arrays)
    stop = _restore_rule(header["stop"], defaults) or stop
    if stop is None:
        stop = ScoreBelow(_numerator=defaults.score_threshold)
        data = data.annotated(notes=[_OTHER_RULE])
    first_format = header["first_format"]
    recipe = Recipe(
        kernel=_restore_kernel(data, header, arrays),
        options={"stop": stop, "max_steps": header["max_steps"]},
        defaults=defaults,
        tuned=header["tuned"],
        compact=header["compact"],
        release=EarlierRelease(first_format) if first_format < 4 else None,
    )

    repeats = []
    for k, split in enumerate(header["splits"]):
        prefix = f"split{k}/"
        predictions = Predictions(
            arrays={name: arrays[prefix + name] for name in split["predictions"]},
            scores={name: [Score(*row) for row in rows] for name, rows in split["scores"].items()},
            starts=[
                {name: arrays[f"{prefix}start{j}/{name}"] for name in names}
                for j, names in enumerate(split.get("starts", ()))
            ],
            folds=arrays.get(f"{prefix}folds"),
        )
        solutions = {}
        for name, ended in split["flows"].items():
            trace = [arrays[f"{prefix}{name}/{part}"] for part in Trace._fields]
            solutions[name] = _restore_solution(trace, ended, header["max_steps"])
        design = design_type(data, predictions, recipe)
        problem = restore_problem(design.problem(), split["problem"], arrays)
        repeats.append(CrossFitEstimator(design, problem=problem, solutions=solutions))

    folds = header["folds"]
    is_quick = header.get("quick") is True
    learners = design_type.learners_type(
        folds=folds, is_earlier=first_format < 5, is_quick=is_quick
    )
    settings = Settings(
        learners=learners if header["default_learners"] else None,
        folds=folds,
        seed=header["seed"],
        bandwidth=arrays.get("bandwidth"),
        tuning=arrays.get("tuning"),
        subgroup=header["subgroup"],
        first_format=first_format,
        is_quick=is_quick,
    )
    return repeats, settings


def _restore_kernel(
    data: Subjects, header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> Kernel:
    features = {}
    for name, frame in data.frames().items():
        features[name] = _blocks(
            pad(arrays[member_of("features", name)]),
            pad(frame.group),
            frame.groups,
            arrays[member_of("trace_error", name)],
        )
    weights = header["kernel_weights"]
    return Kernel(features, weights and KernelWeights(**weights))


_blocks: Any = compiled_quickly(FeatureBlocks.from_rows)


def _restore_solution(trace: list[np.ndarray], ended: dict[str, Any], max_steps: int) -> Solution:
    # At the length that a solve gives it, the trace shares a fresh fit's compiled programs.
    spare = max_steps + 1 - len(trace[0])
    width = sum(values[0].size for values in trace)
    require_within(spare * width, MOST_CELLS, "cells in a flow's trace", "Lower max_steps")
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


def _restore_rule(
    described: list[dict[str, Any] | None], defaults: Defaults
) -> AbstractRule | None:
    rule = None
    for one in described:
        if one is None or one["name"] not in _RULES:
            return None
        fields = {name: value for name, value in one.items() if name != "name"}
        if one["name"] == "ScoreBelow":
            fields.setdefault("_numerator", defaults.score_threshold)
        part = _RULES[one["name"]](**fields)
        rule = part if rule is None else rule | part
    return rule

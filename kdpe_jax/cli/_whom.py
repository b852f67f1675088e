"""The flags that ask whom to treat, and the file of effects."""

import argparse
import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support import announce, as_cell, atomically, misnamed
from ..effects import ConditionalEffect, Policy
from ..estimation import computing
from ..inference import RMSTDifference
from ..tables import Columns
from ._hints import spelling
from ._output import as_json
from ._study import as_value

# Each flag, and those of which it needs one.
_NEEDS = {
    "predict": ("effects",),
    "keep": ("predict",),
    "cost": ("rule",),
    "budget": ("rule",),
} | dict.fromkeys(("by", "better", "treated", "rmst"), ("cate", "effects", "rule"))


class Whom(NamedTuple):
    cate: ConditionalEffect | None = None
    policy: Policy | None = None

    def json(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if (cate := self.cate) is not None:
            found["cate"] = {
                "estimand": cate.average.name,
                "by": cate.by,
                "p_value": cate.p_value,
                "average": as_json(cate.average),
                "calibration": as_json(cate.calibration()),
                "rate": as_json(cate.rate()),
                "importance": cate.importance().reset_index().to_dict("records"),
            }
        if (policy := self.policy) is not None:
            found["policy"] = {
                "rule": policy.rule().reset_index().to_dict("records"),
                "value": as_json(policy.value),
                "gain": as_json(policy.gain),
                "gains": policy.gains().reset_index().to_dict("records"),
            }
        return found

    def texts(self) -> Iterable[str]:
        for result in (one for one in self if one is not None):
            yield (
                repr(result)
                .replace('better="lower"', "--better lower")
                .replace('better="higher"', "--better higher")
            )


def require_together(arguments: argparse.Namespace) -> None:
    given = {
        flag for flag, value in vars(arguments).items() if value is not None and value is not False
    }
    for flag, others in _NEEDS.items():
        if flag in given and not given & set(others):
            needed = " or ".join(f"--{other}" for other in others)
            raise ValueError(f"--{flag} has no effect without {needed}. Add one, or leave it out.")


def whom_to_treat(result: Any, arguments: argparse.Namespace) -> Whom:
    given = vars(arguments)
    wants_effects = given.get("cate") or given.get("effects")
    if not (wants_effects or given.get("rule")):
        return Whom()
    with computing():
        estimand = result._of_levels()
    if given.get("rmst"):
        estimand = RMSTDifference(at=estimand.at)
    levels = list(result._repeats[0].view.levels)
    if arguments.treated is not None:
        estimand = dataclasses.replace(estimand, treated=as_value(arguments.treated, levels))
    elif wants_effects and len(levels) > 2:
        raise ValueError(f"Say which level's effect is wanted: --treated, and one of {levels[1:]}.")
    names = result._data.covariates.sources
    by = arguments.by and [spelling(name, names) for name in arguments.by]
    shared = {"better": arguments.better, "level": arguments.level}
    cate = result.cate(by, estimand, **shared) if wants_effects else None
    if arguments.rule is None:
        return Whom(cate)
    depth = None if arguments.rule == "threshold" else int(arguments.rule)
    cost = _cost(arguments.cost or ["0"], levels, names)
    return Whom(
        cate, result.policy(by, estimand, depth=depth, cost=cost, budget=arguments.budget, **shared)
    )


def _cost(texts: list[str], levels: list[Any], names: list[str]) -> Any:
    pairs = [text.rpartition("=") for text in texts]
    if not all(level for level, _, _ in pairs) and len(pairs) > 1:
        raise ValueError("Give --cost once, or once for each level as LEVEL=COST.")
    costs = {as_value(level, levels): as_value(cost, names) for level, _, cost in pairs}
    return costs.get("", costs)


def write_effects(whom: Whom, arguments: argparse.Namespace) -> None:
    """Of the new rows, or else of the table's. `row` counts from 1."""
    if whom.cate is None or arguments.effects is None:
        return
    rows = arguments.new_rows
    table = whom.cate.predict(rows)
    if whom.policy is not None:
        table["level"] = whom.policy.predict(rows)
    table["converged"] = whom.cate.converged
    labels = {"row": np.asarray(table.index) + 1}
    for name in (spelling(name, rows.columns) for name in arguments.keep or ()):
        labels[name] = Columns(rows)[name].to_numpy(object)
    whole = pd.concat([pd.DataFrame(labels), table.reset_index(drop=True)], axis=1)
    with atomically(arguments.effects) as file:
        whole.map(as_cell).rename(columns=as_cell).to_csv(file, index=False)
    announce(misnamed(arguments.effects, "text with commas", ".csv"))

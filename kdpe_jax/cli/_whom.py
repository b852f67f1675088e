"""The flags that ask whom to treat, and the file of effects."""

import argparse
import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from .._support import KDPEWarning, announce, as_cell, atomically, misnamed
from ..effects import ConditionalEffect, Policy
from ..estimation import computing
from ..inference import RMSTDifference, levels_among
from ..tables import read_treatment
from ._hints import spelling
from ._output import as_json
from ._study import as_value

# Each flag, and those of which it needs one.
_NEEDS = {
    "predict": ("effects",),
    "keep": ("effects",),
    "cost": ("rule",),
    "budget": ("rule",),
} | dict.fromkeys(("by", "better", "treated", "rmst"), ("cate", "effects", "rule"))


_WRITTEN = "row", "effect", "se", "low", "high", "level", "converged"


class Whom(NamedTuple):
    """`effects` are for the file, and `doubts` are the warnings about its rows."""

    cate: ConditionalEffect | None = None
    policy: Policy | None = None
    effects: pd.DataFrame | None = None
    doubts: Sequence[str] = ()

    def results(self) -> dict[str, ConditionalEffect | Policy]:
        """Those that were asked for, as `Fit.report` takes them."""
        both = {"cate": self.cate, "policy": self.policy}
        return {name: result for name, result in both.items() if result is not None}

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
                "warnings": [*cate.warnings, *self.doubts],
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
        for result in self.results().values():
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
    if "budget" in given and not 0 < arguments.budget <= 1:
        raise ValueError("--budget must be a share above 0 and at most 1, such as 0.3.")
    for name in arguments.keep if "keep" in given else ():
        if name in _WRITTEN:
            raise ValueError(f"--keep {name} would clash with a column of --effects. Rename it.")


def require_treated(arguments: argparse.Namespace, arms: pd.Series, role: str) -> None:
    """Before the work begins, from the column whose levels are compared."""
    if any(getattr(arguments, flag) for flag in _NEEDS["treated"]):
        treated_among(list(read_treatment(arms.dropna(), [], role).labels), arguments)


def treated_among(levels: list[Any], arguments: argparse.Namespace) -> Any:
    """The level that --treated names, or None if it need name none."""
    if arguments.treated is None:
        if (arguments.cate or arguments.effects) and len(levels) > 2:
            raise ValueError(
                f"Say which level's effect is wanted: --treated, and one of {levels[1:]}."
            )
        return None
    if (treated := as_value(arguments.treated, levels)) not in levels:
        raise ValueError(f"--treated {arguments.treated} is not a level. Use one of {levels[1:]}.")
    return treated


def whom_to_treat(result: Any, arguments: argparse.Namespace) -> Whom:
    given = vars(arguments)
    wants_effects = given.get("cate") or given.get("effects")
    if not (wants_effects or given.get("rule")):
        return Whom()
    with computing():
        estimand = result._of_levels()
    if given.get("rmst"):
        estimand = RMSTDifference(at=estimand.at)
    levels = list(levels_among(estimand, result._repeats[0].view))
    if (treated := treated_among(levels, arguments)) is not None:
        estimand = dataclasses.replace(estimand, treated=treated)
    names = result._data.covariates.sources
    by = arguments.by and [spelling(name, names) for name in arguments.by]
    shared = {"better": arguments.better, "level": arguments.level}
    cate = result.cate(by, estimand, **shared) if wants_effects else None
    policy = None
    if arguments.rule is not None:
        depth = None if arguments.rule == "threshold" else int(arguments.rule)
        cost = _cost(arguments.cost or ["0"], levels, names)
        policy = result.policy(
            by, estimand, depth=depth, cost=cost, budget=arguments.budget, **shared
        )
    if cate is None or arguments.effects is None:
        return Whom(cate, policy)
    with warnings.catch_warnings(record=True, action="always", category=KDPEWarning) as raised:
        effects = _effects(cate, policy, arguments, result._data.rows)
    texts = dict.fromkeys(str(one.message) for one in raised or ())
    return Whom(cate, policy, effects, [text for text in texts if text not in cate.warnings])


def _cost(texts: list[str], levels: list[Any], names: list[str]) -> Any:
    pairs = [text.rpartition("=") for text in texts]
    if not all(level for level, _, _ in pairs) and len(pairs) > 1:
        raise ValueError("Give --cost once, or once for each level as LEVEL=COST.")
    costs = {as_value(level, levels): as_value(cost, names) for level, _, cost in pairs}
    return costs.get("", costs)


def _effects(
    cate: ConditionalEffect, policy: Policy | None, arguments: argparse.Namespace, subjects: int
) -> pd.DataFrame:
    """Of the new rows, or else of the table's. `row` counts from 1."""
    rows = arguments.new_rows
    table = cate.predict(rows)
    if policy is not None:
        table["level"] = policy.predict(rows)
    table["converged"] = cate.converged
    positions = table.index.to_numpy()
    labels: dict[str, Any] = {"row": positions + 1}
    for name, column in arguments.kept.items():
        if len(column) != (subjects if rows is None else len(rows)):
            raise ValueError("--keep needs a file with one row a person. Give one in --predict.")
        labels[name] = column.to_numpy(object)[positions]
    return pd.concat([pd.DataFrame(labels), table.reset_index(drop=True)], axis=1)


def write_effects(whom: Whom, arguments: argparse.Namespace) -> None:
    if whom.effects is None:
        return
    cells = pd.DataFrame(
        {as_cell(name): list(map(as_cell, one)) for name, one in whom.effects.items()}, dtype=object
    )
    with atomically(arguments.effects) as file:
        cells.to_csv(file, index=False)
    announce([*whom.doubts, *misnamed(arguments.effects, "text with commas", ".csv")])

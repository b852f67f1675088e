"""From a table and the roles of its columns to checked arrays."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import _limits
from ._covariates import Covariates, encode, require_room
from ._frames import Columns
from ._originals import Originals
from ._screening import refuse_copies, stray_values
from ._values import (
    Levels,
    as_categorical,
    as_levels,
    as_numbers,
    by_number,
    first_row,
    near_twins,
    tidy,
    tidy_label,
)

_MISSING_WORDS = {"na", "n/a", "nan", "null", ".", "?", "missing", "unknown"}
# Columns that describe the design may also be covariates, and a cluster may also be a fold.
_SHARED = [{"a covariate", role} for role in ("weights", "cluster", "propensity", "folds")]
_SHARED += [{"cluster", "folds"}]


class NotEstimable(ValueError):
    """These rows cannot give the answer, though other rows of the same table might."""


@dataclass(frozen=True)
class Data:
    """A study, ready to fit.

    Attributes:
        roles: The name of the treatment, the outcome, and any weights and cluster.
        originals: The columns that may define a subgroup, as they were given.
        treatment: Each row's position in `levels`.
        outcome: NaN where it is missing.
        events: The labels that a text or boolean outcome's 0 and 1 stand for.
        clusters: Each row's cluster, numbered from 0.
        notes: What was done to the table.
        cautions: What the user should check.
    """

    roles: dict[str, str]
    covariates: Covariates
    originals: Originals
    treatment: np.ndarray
    levels: tuple[Hashable, ...]
    outcome: np.ndarray
    events: tuple[Hashable, ...] | None
    weights: np.ndarray
    clusters: np.ndarray | None
    notes: tuple[str, ...]
    cautions: tuple[str, ...]

    @property
    def rows(self) -> int:
        return len(self.outcome)

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.outcome)

    @property
    def two_values(self) -> tuple[float, float] | None:
        """The outcome's values, if it has only two."""
        seen = self.outcome[self.observed]
        low, high = float(seen.min()), float(seen.max())
        return (low, high) if np.all((seen == low) | (seen == high)) else None

    @property
    def binary(self) -> bool:
        return self.two_values == (0, 1)

    @property
    def units(self) -> np.ndarray:
        """The independent unit that each row belongs to."""
        return np.arange(self.rows) if self.clusters is None else self.clusters

    @property
    def unit_count(self) -> int:
        return len(np.unique(self.units[self.weights > 0]))

    @property
    def design_effect(self) -> float:
        """By how much clusters inflate the variance of an arm's mean outcome, and at least 1.

        A subgroup whose outcomes do not vary takes the whole table's.
        """
        if self.clusters is None:
            return 1.0
        for rows in (self.observed & (self.weights > 0), self.observed):
            arm, y = self.treatment[rows], self.outcome[rows]
            residual = y - np.bincount(arm, y)[arm] / np.bincount(arm)[arm]
            sums = np.bincount(self.clusters[rows] * len(self.levels) + arm, residual)
            if residual @ residual > 1e-20 * (y @ y):
                return max(float(sums @ sums / (residual @ residual)), 1.0)
        return 1.0

    def arm_units(self) -> list[int]:
        """How many independent units have an observed outcome in each arm."""
        usable = self.observed & (self.weights > 0)
        arms = range(len(self.levels))
        return [len(np.unique(self.units[usable & (self.treatment == arm)])) for arm in arms]

    def effective_units(self, arm: int) -> float:
        """Kish's count of an arm's units, which is small if a few hold most of the weight."""
        sums = np.bincount(self.units, self.weights * self.observed * (self.treatment == arm))
        return float(sums.sum() ** 2 / (sums @ sums))

    def arm_outcomes(self, arm: int) -> np.ndarray:
        return self.outcome[(self.treatment == arm) & self.observed & (self.weights > 0)]


def read_data(
    table: Columns,
    roles: dict[str, Hashable],
    covariates: Iterable[Hashable] | str | None,
) -> Data:
    """`roles` maps "treatment", "outcome" and any other role to its column."""
    _limits.require_within(table.rows, _limits.ROWS, "rows", "Analyse a random sample of them.")
    names = _covariate_names(table, roles, covariates)
    if table.rows == 0:
        raise ValueError("The table has no rows.")
    notes: list[str] = []
    cautions: list[str] = []
    require_room(table.rows, len(names))
    design = [name for role, name in roles.items() if role not in ("treatment", "outcome")]
    # In a condition, such a column would hide the index of the same name.
    indexes = ["index", *(() if table.index is None else table.index.names)]
    hiding = [name for name in indexes if name is not None and table.names.count(name) == 1]
    design += [name for name in hiding if name not in roles.values()]
    originals = {str(name): table[name] for name in [*names, *design]}
    given = {str(name): originals[str(name)] for name in names}
    if "cluster" in roles and (name := str(roles["cluster"])) in given:
        given[name] = as_categorical(given[name])  # Even if numbers name the clusters.
    treatment = read_treatment(table[roles["treatment"]], cautions)
    outcome, events = _outcome(table[roles["outcome"]])
    weights = _weights(table[roles["weights"]]) if "weights" in roles else np.ones(table.rows)
    if not weights.all():
        notes.append(f"{np.sum(weights == 0):,} rows have weight 0 and count for nothing.")
    encoded = encode(given, table.rows, notes, cautions)
    cautions += stray_values(encoded, {f"The outcome {str(roles['outcome'])!r}": outcome})
    data = Data(
        roles={role: str(name) for role, name in roles.items()},
        covariates=encoded,
        originals=Originals(originals, table.index),
        treatment=treatment.codes,
        levels=treatment.labels,
        outcome=outcome,
        events=events,
        weights=weights,
        clusters=read_groups(table[roles["cluster"]], "cluster") if "cluster" in roles else None,
        notes=tuple(notes),
        cautions=tuple(cautions),
    )
    require_every_arm(data)
    refuse_copies(encoded, data.treatment, outcome, data.roles)
    return data


def _covariate_names(
    table: Columns, roles: dict[str, Hashable], covariates: Iterable[Hashable] | str | None
) -> list[Hashable]:
    for role, name in roles.items():
        table.require(name, role)
    if covariates is None:
        covariates = [name for name in table.names if name not in [*roles.values(), *table.labels]]
    several = isinstance(covariates, Iterable) and not isinstance(covariates, str)
    names: list[Hashable] = list(covariates) if several else [covariates]
    if isinstance(covariates, set | frozenset):
        names.sort(key=str)  # A set's order changes from run to run.
    for name in names:
        table.require(name, "a covariate")
    names = list(dict.fromkeys(names))
    taken: dict[str, list[str]] = {}
    for role, name in [*roles.items(), *(("a covariate", name) for name in names)]:
        for other in taken.setdefault(str(name), []):
            if {role, other} not in _SHARED:
                raise ValueError(
                    f"Column {name!r} is given both as {other} and as {role}. Give it one of "
                    "those roles."
                )
        taken[str(name)].append(role)
    return names


def _labels(column: pd.Series, role: str) -> Levels:
    levels = as_levels(column)
    if twins := near_twins(levels.labels):
        raise ValueError(
            f"The {role} {column.name!r} has both {twins[0]!r} and {twins[1]!r}. Spell each "
            "level one way."
        )
    words = [label for label in levels.labels if str(label).casefold() in _MISSING_WORDS]
    if words and not isinstance(column.dtype, pd.CategoricalDtype):
        raise ValueError(
            f"The {role} {column.name!r} holds the text {words[0]!r}. If it means missing, mark "
            "it as missing; if it is a level, make the column categorical."
        )
    return levels


def read_treatment(given: pd.Series, cautions: list[str]) -> Levels:
    name, column = given.name, tidy(given)
    if column.isna().any():
        raise ValueError(
            f"The treatment {name!r} is missing in {first_row(column.isna())}. Fill those rows "
            "in, or drop them yourself."
        )
    if isinstance(column.dtype, pd.StringDtype) and column.nunique() > 2:
        as_numbers(column)  # Raises if a stray word has spoilt a numeric code.
    if column.nunique() > _limits.ARMS:
        raise ValueError(
            f"The treatment {name!r} has {column.nunique():,} different values, so it looks "
            f"continuous. Group it into at most {_limits.ARMS} levels."
        )
    levels = _labels(column, "treatment")
    if len(levels.labels) < 2:
        raise ValueError(
            f"The treatment {name!r} has a single level, {list(levels.labels)[0]!r}. An effect "
            "needs rows from at least two."
        )
    if given.dtype == np.float32:  # Or a dose of 0.1 would be called 0.10000000149.
        short = (float(str(np.float32(v))) if isinstance(v, float) else v for v in levels.labels)
        levels = levels._replace(labels=tuple(short))
    values = pd.Series(pd.to_numeric(pd.Series(levels.labels, dtype=object), errors="coerce"))
    if len(alike := np.flatnonzero(values.duplicated(keep=False) & values.notna())):
        cautions.append(
            f"The treatment {name!r} has both {levels.labels[alike[0]]!r} and "
            f"{levels.labels[alike[1]]!r}, which were kept apart. If they are one level, spell "
            "them alike."
        )
    if isinstance(column.dtype, pd.StringDtype) and (order := by_number(levels.labels)) != sorted(
        order
    ):
        cautions.append(
            f"The treatment {name!r} holds digits as text, so its levels are in the order "
            f"{list(levels.labels)}. For another order, make it numeric or categorical."
        )
    cells, remedy = len(column) * len(levels.labels), "Merge levels, or analyse a random sample."
    _limits.require_within(cells, _limits.ROWS_BY_ARMS, f"rows times levels of {name!r}", remedy)
    return levels


def _outcome(given: pd.Series) -> tuple[np.ndarray, tuple[Hashable, ...] | None]:
    name, column = given.name, tidy(given)
    values = as_numbers(column, codes=column.nunique() <= 2)
    if column.nunique() < 2:
        state = "is missing in every row" if column.isna().all() else "takes only one value"
        raise ValueError(f"The outcome {name!r} {state}, so it shows no effect. Check the column.")
    if values is not None:
        return values, None
    levels = _labels(column, "outcome")
    if len(levels.labels) > 2:
        raise ValueError(
            f"The outcome {name!r} has {len(levels.labels):,} labels, such as "
            f"{list(levels.labels[:4])}. Make it a number, or reduce it to two labels."
        )
    return np.where(levels.codes < 0, np.nan, levels.codes), levels.labels


def _weights(given: pd.Series) -> np.ndarray:
    values = as_numbers(tidy(given))
    if values is None:
        raise ValueError(f"The weights {given.name!r} must be numbers.")
    if not np.all(values >= 0):
        raise ValueError(
            f"The weights {given.name!r} are negative or missing in {first_row(~(values >= 0))}. "
            "Give every row a weight of 0 or more."
        )
    if not values.any():
        raise ValueError(f"The weights {given.name!r} are all 0. Give rows positive weights.")
    return values / values.mean()


def read_groups(given: pd.Series, kind: str) -> np.ndarray:
    """Labels of any type, such as a cluster's, numbered from 0 as they appear."""
    codes, labels = pd.factorize(given)
    if labels.dtype.kind == "O":
        # A spreadsheet's column can hold both the number 7 and the text "7".
        whole = (str(int(v)) if isinstance(v, int | float) and v % 1 == 0 else v for v in labels)
        spelt = pd.Series([tidy_label(label) for label in whole], dtype=object)
        codes = np.append(pd.factorize(spelt)[0], -1)[codes]
    if np.any(codes < 0):
        raise ValueError(
            f"The {kind} {given.name!r} is missing in {first_row(codes < 0)}. Give every row a "
            f"{kind}{', one of its own if need be' * (kind == 'cluster')}."
        )
    return np.asarray(codes, int)


def require_every_arm(data: Data, where: str = "") -> None:
    """Each arm needs two independent outcomes: one to learn from while the other is held out."""
    for level, count in zip(data.levels, data.arm_units(), strict=True):
        if count < 2:
            unit = "row" if data.clusters is None else f"cluster of {data.roles['cluster']!r}"
            raise NotEstimable(
                f"Level {level!r} of the treatment {data.roles['treatment']!r} has an observed "
                f"outcome in {count} {unit}{where}, and needs at least 2. Merge it with another "
                "level or drop its rows; a continuous treatment must be grouped."
            )

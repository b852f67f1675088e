"""From a table and the roles of its columns to checked arrays."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from . import _limits
from ._covariates import Covariates, encode, fingerprint
from ._frames import Columns
from ._values import Levels, as_levels, as_numbers, first_row, near_twins, tidy

_MISSING_WORDS = {"na", "n/a", "nan", "null", ".", "?", "missing", "unknown"}


@dataclass(frozen=True)
class Data:
    """A study, ready to fit.

    Attributes:
        roles: The name of the treatment, the outcome, and any weights and cluster.
        treatment: Each row's position in `levels`.
        outcome: NaN where it is missing.
        events: The labels that a text or boolean outcome's 0 and 1 stand for.
        clusters: Each row's cluster, numbered from 0.
        notes: What was done to the table.
        cautions: What the user should check.
    """

    roles: dict[str, str]
    covariates: Covariates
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
    treatment = _treatment(table[roles["treatment"]])
    outcome, events = _outcome(table[roles["outcome"]])
    weights = _weights(table[roles["weights"]]) if "weights" in roles else np.ones(table.rows)
    if not weights.all():
        notes.append(f"{np.sum(weights == 0):,} rows have weight 0 and count for nothing.")
    data = Data(
        roles={role: str(name) for role, name in roles.items()},
        covariates=encode(table, names, notes, cautions),
        treatment=treatment.codes,
        levels=treatment.labels,
        outcome=outcome,
        events=events,
        weights=weights,
        clusters=_clusters(table[roles["cluster"]]) if "cluster" in roles else None,
        notes=tuple(notes),
        cautions=tuple(cautions),
    )
    require_every_arm(data)
    _refuse_copies(data)
    return data


def _covariate_names(
    table: Columns, roles: dict[str, Hashable], covariates: Iterable[Hashable] | str | None
) -> list[Hashable]:
    for role, name in roles.items():
        table.require(name, role)
    if covariates is None:
        covariates = [name for name in table.names if name not in roles.values()]
    names: list[Hashable] = [covariates] if isinstance(covariates, str) else list(covariates)
    if isinstance(covariates, set | frozenset):
        names.sort(key=str)  # A set's order changes from run to run.
    for name in names:
        table.require(name, "a covariate")
    taken: dict[str, str] = {}
    for role, name in [*roles.items(), *(("a covariate", name) for name in names)]:
        if str(name) in taken:
            raise ValueError(
                f"Column {name!r} is given both as {taken[str(name)]} and as {role}. Give each "
                "column one role, once."
            )
        taken[str(name)] = role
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


def _treatment(given: pd.Series) -> Levels:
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
    cells, remedy = len(column) * len(levels.labels), "Merge levels, or analyse a random sample."
    _limits.require_within(cells, _limits.ROWS_BY_ARMS, f"rows times levels of {name!r}", remedy)
    return levels


def _outcome(given: pd.Series) -> tuple[np.ndarray, tuple[Hashable, ...] | None]:
    name, column = given.name, tidy(given)
    values = as_numbers(column)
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


def _clusters(given: pd.Series) -> np.ndarray:
    codes, labels = pd.factorize(given)
    blank = [k for k, label in enumerate(labels) if isinstance(label, str) and not label.strip()]
    missing = (codes < 0) | np.isin(codes, blank)
    if missing.any():
        raise ValueError(
            f"The cluster {given.name!r} is missing in {first_row(missing)}. Give every row a "
            "cluster, one of its own if need be."
        )
    return np.asarray(codes, int)


def require_every_arm(data: Data, where: str = "") -> None:
    """Each arm needs two independent outcomes: one to learn from while the other is held out."""
    for level, count in zip(data.levels, data.arm_units(), strict=True):
        if count < 2:
            unit = "row" if data.clusters is None else f"cluster of {data.roles['cluster']!r}"
            raise ValueError(
                f"Level {level!r} of the treatment {data.roles['treatment']!r} has an observed "
                f"outcome in {count} {unit}{where}, and needs at least 2. Merge it with another "
                "level or drop its rows; a continuous treatment must be grouped."
            )


def _refuse_copies(data: Data) -> None:
    seen = data.observed
    for role, values, rows in (
        ("treatment", data.treatment * 1.0, slice(None)),
        ("outcome", data.outcome[seen], seen),
    ):
        target = fingerprint(values)
        for j in data.covariates.used:
            if fingerprint(data.covariates.values[rows, j]) == target:
                raise ValueError(
                    f"Covariate {data.covariates.columns[j].name!r} is a copy of the {role} "
                    f"{data.roles[role]!r}, so no effect can be told apart from it. Leave it out "
                    "of the covariates."
                )

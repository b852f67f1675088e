"""A study carried to another population: a program on the two tables, one above the other."""

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._support import OverlapWarning, WarningText
from ...estimation import POOR_SHARE, Options
from ...programs import Law, ReadyMade, read_program
from ...tables import (
    Columns,
    Labels,
    Originals,
    Outcomes,
    as_categorical,
    as_numbers,
    tidy,
    two_values_of,
)
from ._target_sampling import surveyed, weights_and_clusters

# Some of any population lies beyond a sample's range, but not this share of it.
_MOST_OUTSIDE = 0.15


def target_means(law: Law, *, outcome: str, arm: str, arms: int, on: Sequence[str]) -> list[Any]:
    """Each arm's regression in the study, averaged in the target (Dahabreh et al., 2020)."""
    regression = law.regress(outcome, [arm, *on])
    in_target = np.isnan(law[arm])
    return [law.mean(regression.at({arm: code}), where=in_target) for code in range(arms)]


@dataclass(frozen=True, kw_only=True)
class Transported(ReadyMade):
    """The study's rows and then the target's, which are its two arms. Its variables are the outcome
    and the treatment's position in `choices`, and both are missing in the target.
    """

    choices: Sequence[Hashable]

    def function(self, law: Law) -> Any:
        outcome, arm = self.variable_names
        on = self.inputs.sources
        return target_means(law, outcome=outcome, arm=arm, arms=len(self.choices), on=on)

    @property
    def arm_name(self) -> str:
        return "table"

    @property
    def has_lost_outcomes(self) -> bool:
        return not self.observed[(self.weights > 0) & (self.treatment == 0)].all()

    @property
    def two_values(self) -> tuple[float, float] | None:
        return two_values_of(self.variables[0])

    def relabelled(self, labels: Labels) -> Self:
        choices = labels.levels(self.roles["treatment"], self.choices)
        return dataclasses.replace(super().relabelled(labels), levels=self.levels, choices=choices)

    def describe(self, regression: int, arm: int | None = None) -> str:
        outcome, treatment = self.variable_names
        return outcome if arm is None else f"{outcome} where {treatment} = {self.choices[arm]}"


def of_target_alone(
    table: Columns, population: Columns, roles: Mapping[str, Hashable]
) -> dict[str, str]:
    """The columns of a design that only the target has, as when a trial is carried to a survey."""
    others = "treatment", "outcome", "propensity", "folds"
    named = {k: v for k, v in roles.items() if k not in others and isinstance(v, str)}
    return {k: str(v) for k, v in named.items() if v in population.names and v not in table.names}


def transported(
    study: Outcomes, table: Columns, population: Columns, roles: Mapping[str, str], options: Options
) -> Transported:
    """`study` is the `table` as it was read, and `roles` are those `of_target_alone`."""
    if not options.deals_folds:
        raise ValueError("With a target, folds must be a number, for both tables need folds.")
    roles = study.roles | dict(roles)
    population.require_rows()
    columns = {}
    for name in (name for name in table.names if str(name) in study.covariates.sources):
        if name not in population.names:
            raise ValueError(
                f"The target has no column {name!r}. It needs every covariate: add that one, or "
                "leave it out of covariates."
            )
        population.require(name, "a covariate of the target")
        has_levels = study.covariates.codes(str(name)).max() >= 0
        columns[str(name)] = _stacked(tidy(table[name]), tidy(population[name]), has_levels)

    blank = np.full(population.rows, np.nan)
    variables = {
        study.roles["outcome"]: np.append(study.outcome, blank),
        study.roles["treatment"]: np.append(study.treatment, blank),
    }
    weights, clusters, notes = weights_and_clusters(study, table, population, roles)
    sampling = {" weights": weights} | ({} if clusters is None else {" cluster": clusters})
    outcome, arm = variables
    function = functools.partial(
        target_means, outcome=outcome, arm=arm, arms=len(study.levels), on=list(columns)
    )
    stacked = Columns(columns | variables | sampling)
    base = read_program(stacked, function, {name.strip(): name for name in sampling})
    covariates = {name: base.originals.columns[name] for name in columns}
    data = Transported.of(
        base,
        variables,
        roles=roles,
        originals=Originals(covariates, index=None),
        treatment=1 * np.isnan(variables[arm]),
        levels=("study", "target"),
        events=study.events,
        choices=study.levels,
    )
    if options.survey_roles or options.fpc is not None:
        data = surveyed(data, study, {"study": table, "target": population}, options)
    unseen = [text for column in columns.values() for text in _unseen(column, study.rows, weights)]
    return data.annotated(notes, [*study.warnings, *unseen])


def _stacked(own: pd.Series, other: pd.Series, has_levels: bool) -> pd.Series:
    """A covariate of both tables, each tidied. It is of the kind that it was in the study."""
    if other.isna().all():
        raise ValueError(f"The covariate {own.name!r} is missing in every row of the target.")
    if not has_levels and (numbers := as_numbers(other)) is not None:
        return pd.Series(np.append(np.asarray(as_numbers(own)), numbers), name=own.name)
    labels = [set(one.dropna().astype(object)) for one in (own, other)]
    if not labels[0] & labels[1]:
        examples = (repr(next(iter(one))) for one in labels)
        raise ValueError(
            f"The covariate {own.name!r} has values such as {' in the study and '.join(examples)} "
            "in the target, and none in common. Code it alike in both."
        )
    joined = pd.concat([own.astype(object), other.astype(object)], ignore_index=True)
    return as_categorical(joined)


def _unseen(column: pd.Series, rows: int, weights: np.ndarray) -> Iterator[str]:
    """A warning if it has values in the target that it never has in the study's `rows`."""
    own = column[:rows]
    other = column[rows:]
    kinds = {"is missing": (other.isna() & bool(own.notna().all()), POOR_SHARE)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        is_new = other.notna() & ~other.isin(own.unique())
        kinds[f"has labels such as {other[is_new].unique().tolist()[:3]}"] = is_new, POOR_SHARE
    else:
        is_outside = (other < own.min()) | (own.max() < other)
        kinds[f"is outside {own.min():.3g} to {own.max():.3g}"] = is_outside, _MOST_OUTSIDE
    for words, (is_unseen, most) in kinds.items():
        if (share := np.average(is_unseen, weights=weights[rows:])) > most:
            text = (
                f"In {share:.0%} of the target, {column.name!r} {words}, but in no row of the "
                "study. Nothing was learned of such rows. Code it alike in both tables, or leave "
                "those rows out."
            )
            yield WarningText(text, OverlapWarning)


def known_everywhere(
    propensity: np.ndarray | None, study: Outcomes, rows: int
) -> np.ndarray | None:
    """A known propensity, for the target's rows too."""
    if propensity is None:
        return None
    if np.ptp(propensity, axis=0).any() or not study.is_complete:
        raise ValueError(
            "With a target, a given propensity must be the same for everyone, and no outcome may "
            "be missing. Leave it out, and it is learned."
        )
    return np.tile(propensity[0], (rows, 1))

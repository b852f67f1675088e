"""From a table and the roles of its columns to the subjects of a study."""

import dataclasses
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ._covariates import encode, require_room
from ._frames import Columns
from ._labels import Labels
from ._originals import Originals
from ._replicates import units_behind
from ._roles import read_sampling_weights, read_treatment
from ._sampling import Sampling, read_clusters, read_survey
from ._subjects import Subjects, SubjectsT
from ._values import Levels, as_categorical

# Columns that describe the design may also be covariates, and a cluster may also be a fold.
_DESIGN_ROLES = ("weights", "cluster", "strata", "fpc", "propensity", "folds", "entry")
_SHARED = [{"a covariate", role} for role in _DESIGN_ROLES]
_SHARED += [{"cluster", "folds"}, {"strata", "folds"}]
_PERSON = re.compile(r"(?i)(p|pat|patient|person|participant|u?subj(ect)?)?[ _.]?id|seqn")


def read_subjects(
    table: Columns,
    roles: Mapping[str, Hashable],
    covariates: Iterable[Hashable] | None,
    arms: Levels | None = None,
) -> Subjects:
    """`roles` maps "treatment", and every other role that is not None, to its column.

    A design that reads the treatment itself gives the `arms` that the folds should share evenly.
    """
    roles = {k: name for k, name in roles.items() if name is not None or k not in _DESIGN_ROLES}
    names = covariate_names(table, roles, covariates)
    table.require_rows()
    notes: list[str] = []
    warnings: list[str] = []
    require_room(table.rows, len(names))
    others = [name for role, name in roles.items() if role in _DESIGN_ROLES]
    # In a condition, such a column would hide the index of the same name.
    indexes = ["index", *(() if table.index is None else table.index.names)]
    hiding = [name for name in indexes if name is not None and table.names.count(name) == 1]
    others += [name for name in hiding if name not in roles.values()]
    originals = {str(name): table[name] for name in [*names, *others]}
    given = {str(name): originals[str(name)] for name in names}
    for name in groupings(roles) & given.keys():
        given[name] = as_categorical(given[name])
    treatment = arms or read_treatment(table[roles["treatment"]], warnings)
    weights = np.ones(table.rows)
    if "weights" in roles:
        weights = read_sampling_weights(table[roles["weights"]])
    if not weights.all():
        notes.append(f"{np.sum(weights == 0):,} rows have weight 0 and count for nothing.")
    if "cluster" not in roles:
        warnings += _repeated_people(table)
    encoded = encode(given, table.rows, notes, warnings)
    return Subjects(
        roles={role: str(name) for role, name in roles.items()},
        covariates=encoded,
        originals=Originals(originals, table.index),
        treatment=treatment.codes,
        levels=treatment.labels,
        weights=weights,
        clusters=read_clusters(table, roles),
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def groupings(roles: Mapping[str, Hashable]) -> set[str]:
    """The columns that are categories even if numbers name them."""
    return {str(roles[role]) for role in ("cluster", "strata") if role in roles}


def with_survey(data: SubjectsT, table: Columns, sampling: Sampling) -> SubjectsT:
    """With any design that was stated. A study of several tables has read its own."""
    if table.rows != data.rows or not sampling.declares_survey(data.roles):
        return data
    notes: list[str] = []
    warnings: list[str] = []
    weights = next((name for name in table.names if str(name) == data.roles.get("weights")), None)
    survey = read_survey(
        table, sampling, weights=weights, clusters=data.clusters, notes=notes, warnings=warnings
    )
    clusters = data.clusters
    if clusters is None and survey.has_replicates:
        clusters = units_behind(survey.factors)
    survey = survey._replace(together=_together(data))
    return dataclasses.replace(data, survey=survey, clusters=clusters).annotated(notes, warnings)


def _together(data: Subjects) -> float:
    """One less the arms' variance within clusters over that among all rows."""
    spare = data.rows - data.units.max() - 1
    if len(data.levels) == 1 or not spare:
        return 1.0
    counts = np.zeros((data.units.max() + 1, len(data.levels)))
    np.add.at(counts, (data.units, data.treatment), 1)
    within = data.rows - np.sum(counts**2 / counts.sum(axis=1, keepdims=True))
    total = data.rows - np.sum(counts.sum(axis=0) ** 2) / data.rows
    return float(np.clip(1 - within / spare / (total / (data.rows - 1)), 0, 1))


def with_labels(data: SubjectsT, given: Labels) -> SubjectsT:
    if not given.described:
        return data
    data = dataclasses.replace(data, column_labels=given.described)
    data.relabelled(data.labels_with(given))  # A fault in them is found before any work.
    return data


def _repeated_people(table: Columns) -> Iterator[str]:
    for name in table.names:
        if _PERSON.fullmatch(str(name)) and table.names.count(name) == 1:
            people = table[name].dropna()
            if 1 < (count := people.nunique()) < len(people):
                yield (
                    f"Column {name!r} seems to name {count:,} people, but their {len(people):,} "
                    "rows were taken as independent. Name it as the cluster or, if the rows are "
                    "of times, as the person. If it is something else, rename it."
                )


def as_names(given: Any) -> list[Hashable]:
    """One column's name, or any collection of them."""
    if isinstance(given, set | frozenset):
        return sorted(given, key=str)  # A set's order changes from run to run.
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def covariate_names(
    table: Columns, roles: dict[str, Hashable], covariates: Iterable[Hashable] | str | None
) -> list[Hashable]:
    """By default, every column that has no role. No column may have two."""
    for role, name in roles.items():
        table.require(name, role)
    if covariates is None:
        covariates = [name for name in table.names if name not in [*roles.values(), *table.labels]]
    names = as_names(covariates)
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

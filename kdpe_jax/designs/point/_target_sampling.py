"""How a study and its target were each sampled."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...estimation import Options
from ...tables import (
    Columns,
    Outcomes,
    SubjectsT,
    Survey,
    read_clusters,
    read_sampling_weights,
    read_survey,
)

# A target counts for at most so many times the study's rows. More would only make the study a rare
# arm, whose flow stops early.
_MOST_WEIGHT = 4


def weights_and_clusters(
    study: Outcomes, table: Columns, population: Columns, roles: Mapping[str, str]
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """Both tables' weights and clusters, and notes on them."""
    names = {str(name): name for name in population.names}
    notes = []
    for role, without in {"weights": "have equal weights", "cluster": "are independent"}.items():
        if role in roles and not (roles[role] in names and role in study.roles):
            which = "target" if role in study.roles else "study"
            notes.append(f"The {which} has no column {roles[role]!r}, so its rows {without}.")

    weights = np.ones(population.rows)
    if (name := roles.get("weights")) in names:
        weights = read_sampling_weights(population[names[name]])
    weights = np.append(study.weights, weights * min(_MOST_WEIGHT * study.rows / len(weights), 1))
    if (name := roles.get("cluster")) is None:
        return weights, None, notes
    if name in names and study.clusters is not None:
        own = next(own for own in table.names if str(own) == name)
        labels = pd.concat([table[own], population[names[name]]], ignore_index=True)
        stacked = {"cluster": labels}
        if (strata := roles.get("strata")) in names and "strata" in study.roles:
            stacked["strata"] = pd.concat([table[strata], population[strata]], ignore_index=True)
        return weights, read_clusters(Columns(stacked), {role: role for role in stacked}), notes
    of_study = np.arange(study.rows) if study.clusters is None else study.clusters
    of_target = np.arange(population.rows)
    if name in names:
        own = {
            role: names[roles[role]] for role in ("cluster", "strata") if roles.get(role) in names
        }
        of_target = np.asarray(read_clusters(population, own))
    return weights, np.append(of_study, study.rows + of_target), notes


def surveyed(
    data: SubjectsT, study: Outcomes, tables: Mapping[str, Columns], options: Options
) -> SubjectsT:
    """Each table is a sample of its own, with as much of the design as it has columns for.

    If both have the clusters, one of those may lie in both, and so they are one sample.
    """
    notes: list[str] = []
    warnings: list[str] = []
    weights = data.roles.get("weights")
    if "cluster" in study.roles and study.roles["cluster"] in map(str, tables["target"].names):
        columns = {}
        for role, name in (options.survey_roles | {"weights": weights}).items():
            for table in tables.values() if name is not None else ():
                table.require(name, f"{role}, which tables that share clusters both need")
                columns[name] = pd.concat([columns.get(name), table[name]], ignore_index=True)
        both = Columns(columns or {"cluster": data.clusters})
        survey = read_survey(
            both, options, weights=weights, clusters=data.clusters, notes=notes, warnings=warnings
        )
        return dataclasses.replace(data, survey=survey).annotated(notes, warnings)

    samples: list[Survey] = []
    for (called, table), rows in zip(
        tables.items(), (data.treatment == 0, data.treatment == 1), strict=True
    ):
        own = options.in_table(table, takes_number=called == "study")
        clusters = None if data.clusters is None else pd.factorize(data.clusters[rows])[0]
        named = weights if weights in table.names else None
        samples.append(
            read_survey(
                table, own, weights=named, clusters=clusters, notes=notes, warnings=warnings
            )
        )
    description = "; ".join(
        f"the {called} has {one.description}" for called, one in zip(tables, samples, strict=True)
    )
    survey = (
        samples[0]
        .above(samples[1])
        ._replace(description=description, lonely=options.lonely_psu or "adjust")
    )
    return dataclasses.replace(data, survey=survey).annotated(notes, warnings)

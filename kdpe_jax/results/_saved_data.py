"""The saved form of a study's data: its fields by name, in a header or as arrays."""

import dataclasses
from typing import Any

import numpy as np

from ..tables import Column, Covariates, Originals, Subjects, Survey


def member_of(part: str, frame: str) -> str:
    return part if frame == "covariates" else f"{part}/{frame}"


def describe_data(data: Subjects, arrays: dict[str, Any]) -> dict[str, Any]:
    header = {}
    for name, value in vars(data).items():
        if name in data.unsaved:
            continue
        if isinstance(value, Covariates):
            arrays[name] = value.values
            header[member_of("columns", name)] = [column._asdict() for column in value.columns]
        elif isinstance(value, Survey):
            fields = value._asdict().items()
            arrays |= {f"{name}/{k}": one for k, one in fields if isinstance(one, np.ndarray)}
            header[name] = {k: one for k, one in fields if not isinstance(one, np.ndarray)}
        elif isinstance(value, np.ndarray):
            arrays[name] = value
        else:
            header[name] = value.describe(arrays) if isinstance(value, Originals) else value
    return header


def hashable(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def restore_data(
    kind: type[Subjects], header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> Subjects:
    fields: dict[str, Any] = {}
    for name in (field.name for field in dataclasses.fields(kind)):
        if (key := member_of("columns", name)) in header:
            fields[name] = Covariates(arrays[name], tuple(Column(**c) for c in header[key]))
        else:
            fields[name] = hashable(arrays.get(name, header.get(name)))
    fields["originals"] = Originals.restore(header["originals"], arrays)
    if described := fields["survey"]:
        held: Any = {
            name: arrays[f"survey/{name}"] for name in Survey._fields if name not in described
        }
        fields["survey"] = Survey(**described, **held)
    return kind(**fields)

"""A study's table, with the mediators between its treatment and its outcome."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..._support import as_level
from ...tables import (
    Columns,
    Covariates,
    Frame,
    Labels,
    Outcomes,
    as_levels,
    as_names,
    codes_as_quantities,
    encode,
    first_row,
    incomplete_confounders,
    read_labels,
    read_outcomes,
    refuse_copies,
    stray_values,
    tidy,
)

# There is a regression for each pair of levels, and for each level and controlled value.
_MOST_LEVELS = 6
_CONTROLLED_BY_DEFAULT = 5
_FEW_VALUES = 12


@dataclass(frozen=True, kw_only=True)
class Pathway(Outcomes):
    """The subjects, with their mediators.

    Attributes:
        controlled: The values that the mediators may be set to, each with an entry a mediator.
        setting: Each row's position among those, or -1.
    """

    structure: ClassVar[tuple[str, ...]] = (*Outcomes.structure, "set_values", "is_either")
    mediators: Covariates
    controlled: tuple[Any, ...]
    setting: np.ndarray

    def frames(self) -> dict[str, Frame]:
        group = np.zeros(self.rows, int)
        return {
            "covariates": Frame(self.covariates, group, groups=1),
            "mediators": Frame(self.covariates.joined(self.mediators), group, groups=1),
        }

    def relabelled(self, labels: Labels) -> Self:
        names = self.mediators.sources
        controlled = tuple(tuple(map(labels.level, names, values)) for values in self.controlled)
        return dataclasses.replace(super().relabelled(labels), controlled=controlled)

    def informants(self) -> list[np.ndarray]:
        return [*super().informants(), *self.mediators.matrix().T]

    @property
    def cells(self) -> np.ndarray | None:
        """Each row's position among the mediators' values, if they have only a few."""
        values = self.mediators.values
        if len(np.unique(values[:1000], axis=0)) > _FEW_VALUES:
            return None
        return np.unique(values, axis=0, return_inverse=True)[1].ravel()

    @property
    def set_values(self) -> np.ndarray:
        """The mediators' encoded columns at each controlled value."""
        rows = [np.argmax(self.setting == k) for k in range(len(self.controlled))]
        return self.mediators.values[rows]

    @property
    def is_either(self) -> bool:
        """Whether there are two controlled values, and everyone is seen at one."""
        return len(self.controlled) == 2 and self.setting.min() == 0 and self.is_complete

    def members(self, arm: int, setting: int | None = None) -> np.ndarray:
        """Who has an observed outcome in an arm, and any such setting of the mediators."""
        members = (self.treatment == arm) & self.observed
        return members if setting is None else members & (self.setting == setting)

    def lacking(self, setting: int) -> str | None:
        """Why there is too little to learn from at a controlled value, if there is."""
        for arm, level in enumerate(self.levels):
            if (count := self.units_among(self.members(arm, setting) & (self.weights > 0))) < 2:
                outcomes = "outcome" if count == 1 else "outcomes"
                return (
                    f"Level {level!r} of {self.arm_name!r} has {count or 'no'} independent "
                    f"{outcomes} where {self.describe(setting)}, and a controlled effect needs at "
                    "least 2."
                )
        return None

    def describe(self, setting: int) -> str:
        pairs = zip(self.mediators.sources, self.controlled[setting], strict=True)
        return " and ".join(f"{name!r} is {value!r}" for name, value in pairs)


def read_data(
    table: Columns,
    roles: Mapping[str, Hashable],
    mediators: Any,
    covariates: Iterable[Hashable] | None,
    controlled: Any,
) -> Pathway:
    if not (names := as_names(mediators)):
        raise ValueError("mediators is empty. Name at least one column, or use kdpe.fit.")
    if isinstance(mediators, str) and "," in mediators and mediators not in table.names:
        raise ValueError(f"Give several mediators as a list: {mediators.split(',')}.")
    kinds = [f"mediator {k + 1}" for k in range(len(names))] if len(names) > 1 else ["mediator"]
    table.require(roles["treatment"], "treatment")
    if (count := tidy(table[roles["treatment"]]).nunique()) > _MOST_LEVELS:
        raise ValueError(
            f"The treatment {roles['treatment']!r} has {count:,} different values. For mediation, "
            f"group it into at most {_MOST_LEVELS} levels."
        )
    base = read_outcomes(table, {**roles, **dict(zip(kinds, names, strict=True))}, covariates)
    given = {str(name): table[name] for name in names}
    notes = []
    warnings = []
    for name, column in given.items():
        _require_usable(name, tidy(column))
    encoded = encode(given, table.rows, notes=notes, warnings=warnings, kind="mediator")
    refuse_copies(encoded, base.treatment, {"outcome": base.outcome}, base.roles, kind="mediator")
    for j in encoded.used:
        source = {"mediator": encoded.columns[j].name}
        values = encoded.values[:, j]
        refuse_copies(base.covariates, None, {"mediator": values}, source)
        warnings += incomplete_confounders(
            base.covariates, values, source["mediator"], base.weights
        )
    notes += codes_as_quantities(encoded)
    warnings += stray_values(encoded, {}, kind="mediator")
    unset = np.full_like(base.treatment, -1)
    data = Pathway(**vars(base), mediators=encoded, controlled=(), setting=unset)
    data = data.screened().annotated(notes, warnings)
    return _with_controlled(data, [tidy(column) for column in given.values()], controlled)


def _require_usable(name: str, column: pd.Series) -> None:
    if column.isna().any():
        raise ValueError(
            f"The mediator {name!r} is missing in {first_row(column.isna())}. Filling it in with "
            "one value would shrink the indirect effect: impute it from the other columns, or drop "
            "those rows yourself."
        )
    if column.nunique() < 2:
        raise ValueError(
            f"The mediator {name!r} takes only one value, so no effect can run through it. Leave "
            "it out of the mediators."
        )
    if not pd.api.types.is_float_dtype(column):
        read_labels(column, "mediator")


def _with_controlled(data: Pathway, columns: list[pd.Series], asked: Any) -> Pathway:
    if asked is None and max(column.nunique() for column in columns) > _CONTROLLED_BY_DEFAULT:
        return data
    levels = [as_levels(column) for column in columns]
    codes = np.column_stack([one.codes for one in levels])
    labels = tuple(one.labels for one in levels)
    wanted = np.unique(codes, axis=0) if asked is None else _asked_codes(asked, labels, data)
    if asked is None and len(wanted) > _CONTROLLED_BY_DEFAULT:
        return data
    for code in wanted:
        setting = np.where((codes == code).all(axis=1), len(data.controlled), data.setting)
        value = tuple(known[k] for known, k in zip(labels, code, strict=True))
        more = dataclasses.replace(data, controlled=(*data.controlled, value), setting=setting)
        if not (reason := more.lacking(len(data.controlled))):
            data = more
        elif asked is not None:
            raise ValueError(f"{reason} Choose a value that is common in every arm.")
        else:
            data = data.annotated([reason])
    return data


def _asked_codes(asked: Any, labels: tuple[tuple[Hashable, ...], ...], data: Pathway) -> list[Any]:
    names = data.mediators.sources
    codes = []
    is_one_setting = isinstance(asked, tuple) and len(names) > 1
    for value in [asked] if is_one_setting else as_names(asked):
        if len(parts := as_names(value)) != len(names):
            raise ValueError(
                f"Each entry of controlled needs one value for each of {names}; got {value!r}. "
                "With several mediators, give a list of tuples."
            )
        parts = [as_level(part, known) for part, known in zip(parts, labels, strict=True)]
        for name, part, known in zip(names, parts, labels, strict=True):
            if part not in known:
                remedy = (
                    f"Use one of {list(known)}" if len(known) <= _FEW_VALUES else "Group its values"
                )
                raise ValueError(
                    f"controlled has the value {part!r}, which {name!r} never takes. {remedy}."
                )
        codes.append(tuple(known.index(part) for part, known in zip(parts, labels, strict=True)))
    return list(dict.fromkeys(codes))

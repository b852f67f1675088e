"""Covariates as a matrix of numbers."""

import hashlib
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support import array_module, totals
from ._labels import Labels
from ._limits import MOST_CELLS, MOST_COLUMNS, MOST_LEVELS, require_within
from ._values import Levels, as_levels, as_numbers, merged_codes, near_twins, tidy

_IDENTIFIER = re.compile(
    r"(^|[\W_])(id|uid|seqn|index|row|mrn|unnamed)($|[\W_\d])|(?-i:[a-z]I[Dd]$)", re.I
)

# How the note on gaps begins, how it goes on under `imputations`, and how the warning begins.
IMPUTED = "Missing covariate values were imputed"
BY_MATCHING = "by chained equations with predictive mean matching"
MANY_GAPS = "Many values are missing in"


class Column(NamedTuple):
    """One column of the matrix.

    `kind` is "number", "level" (an indicator of `level`) or "missing". A column that is
    constant or repeats another is kept for look-up, but is not `used` in the fit.
    """

    source: str
    kind: str
    level: Hashable = None
    used: bool = True

    @property
    def name(self) -> str:
        suffix = {"number": "", "level": f"={self.level}", "missing": " (missing)"}
        return self.source + suffix[self.kind]

    def relabelled(self, labels: Labels) -> "Column":
        level = labels.level(self.source, self.level) if self.kind == "level" else None
        return self._replace(source=labels.name(self.source), level=level)


@dataclass(frozen=True)
class Covariates:
    values: np.ndarray
    columns: tuple[Column, ...]

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(column.source for column in self.columns))

    @property
    def used(self) -> list[int]:
        return [j for j, column in enumerate(self.columns) if column.used]

    def named(self, names: Iterable[Hashable], argument: str) -> list[str]:
        """Some of the `sources`, as a user gave them in an `argument`."""
        sources = list(dict.fromkeys(map(str, names)))
        if not sources or not set(sources) <= set(self.sources):
            raise ValueError(
                f"{argument} must be among the covariates {self.sources}; got {sources}."
            )
        return sources

    def without(self, sources: Collection[str]) -> "Covariates":
        kept = [j for j, column in enumerate(self.columns) if column.source not in sources]
        return Covariates(self.values[:, kept], tuple(self.columns[j] for j in kept))

    def extended(self, added: Mapping[Column, np.ndarray]) -> "Covariates":
        parts = [self.values, *added.values()]
        return Covariates(array_module(parts).column_stack(parts), (*self.columns, *added))

    def joined(self, other: "Covariates") -> "Covariates":
        parts = [self.values, other.values]
        return Covariates(array_module(parts).hstack(parts), self.columns + other.columns)

    def matrix(self) -> np.ndarray:
        """What the learners see. With no covariates it is one column of zeros."""
        if not self.used:
            return np.zeros((len(self.values), 1))
        return self.values if len(self.used) == len(self.columns) else self.values[:, self.used]

    def standardised(self, weights: np.ndarray) -> np.ndarray:
        """What the kernel sees. A categorical's indicators share one unit of variance."""
        matrix = self.matrix()
        weights = weights / weights.sum()
        centred = matrix - (weights @ matrix)[None]
        units = self._units()
        variance = totals(units, weights @ centred**2, len(units))[units]
        xp = array_module(variance)
        return centred / xp.sqrt(xp.where(variance > 0, variance, 1))[None]

    @property
    def unit_count(self) -> int:
        """How many units of variance the standardised columns have in all."""
        return len(set(self._units()))

    def _units(self) -> np.ndarray:
        keys = [f"{self.columns[j].kind} {self.columns[j].source}" for j in self.used]
        return pd.factorize(np.array(keys or [""]))[0]

    def _positions(self, source: str, kind: str) -> list[int]:
        return [j for j, c in enumerate(self.columns) if c.source == source and c.kind == kind]

    def missing(self, source: str) -> np.ndarray:
        """The rows in which a covariate was not given."""
        return self.values[:, self._positions(source, "missing")].sum(axis=1) > 0

    def codes(self, source: str) -> np.ndarray:
        """Each row's position among a covariate's levels; -1 if it is missing, or a number."""
        levels = self._positions(source, "level")
        return (self.values[:, levels] @ np.arange(1, len(levels) + 1)).astype(int) - 1

    def decoded(self, source: str) -> pd.Series:
        """A covariate as one column again: imputed numbers, or a categorical in its own order."""
        if numeric := self._positions(source, "number"):
            return pd.Series(self.values[:, numeric[0]], name=source)
        labels = pd.Index([self.columns[j].level for j in self._positions(source, "level")])
        codes: Any = self.codes(source)
        return pd.Series(pd.Categorical.from_codes(codes, labels), name=source)

    def with_gaps(self, source: str) -> pd.Series:
        """`decoded`, with NaN where it was not given."""
        return self.decoded(source).mask(self.missing(source))

    def gaps(self) -> dict[str, pd.Series]:
        """Those that are missing in some rows, but not in all."""
        flagged = dict.fromkeys(c.source for c in self.columns if c.kind == "missing")
        return {name: self.with_gaps(name) for name in flagged if not self.missing(name).all()}

    def completed(self, donors: Mapping[str, np.ndarray]) -> "Covariates":
        """With each row's value of these covariates taken from another's, and no flags of gaps."""
        values = self.values.copy()
        columns = list(self.columns)
        for name, rows in donors.items():
            levels = self._positions(name, "level")
            own = levels + self._positions(name, "number")
            values[:, own] = values[np.ix_(rows, np.array(own, int))]
            if len(levels) == 2:
                columns[levels[0]] = columns[levels[0]]._replace(used=False)
        kept = self.unflagged(donors)
        return Covariates(values[:, kept], tuple(columns[j] for j in kept))

    def relabelled(self, labels: Labels) -> "Covariates":
        return Covariates(self.values, tuple(column.relabelled(labels) for column in self.columns))

    def unflagged(self, sources: Collection[str]) -> list[int]:
        """The positions of all columns but those that flag the gaps of these covariates."""
        is_flag = (c.kind == "missing" and c.source in sources for c in self.columns)
        return [j for j, flag in enumerate(is_flag) if not flag]


def encode(
    given: Mapping[str, pd.Series],
    rows: int,
    notes: list[str],
    warnings: list[str],
    kind: str = "covariate",
    keeps_copies: bool = False,
) -> Covariates:
    """Impute, expand and check the columns, adding what was done to the two lists.

    This is the missing-indicator method: a missing number becomes the median, a missing level has
    no level's indicator, and either way a further column marks the row. A column that
    repeats another is left out, unless it `keeps_copies` because they may not be used together.
    """
    parsed = {name: _parse(column, notes, warnings, kind) for name, column in given.items()}
    width = sum(len(r.labels) if isinstance(r, Levels) else 1 for r in parsed.values())
    require_room(rows, width)
    columns: list[Column] = []
    parts: list[np.ndarray] = []
    seen: dict[bytes, str] = {}
    imputed = []
    for name, content in parsed.items():
        if keeps_copies:
            seen.clear()
        if isinstance(content, Levels):
            missing = content.codes < 0
            expanded = [
                (Column(name, "level", v), content.codes == k) for k, v in enumerate(content.labels)
            ]
            identity = pd.factorize(content.codes)[0].astype(float)
        else:
            missing = np.isnan(content)
            middle = 0.0 if missing.all() else np.median(content[~missing])
            identity = np.where(missing, middle, content)
            expanded = [(Column(name, "number"), identity)]
        categorical = isinstance(content, Levels) and len(expanded) + int(missing.any()) > 2
        used = _is_new(name, identity, categorical=categorical, seen=seen, notes=notes, kind=kind)
        for k, (column, values) in enumerate(expanded):
            # Of two levels, the second's indicator says it all.
            redundant = k == 0 and len(expanded) == 2 and not missing.any()
            columns.append(column._replace(used=used and not redundant))
            parts.append(values)
        if missing.any():
            flag = Column(name, "missing")
            is_new = _is_new(
                flag.name, missing * 1.0, categorical=False, seen=seen, notes=[], kind=kind
            )
            columns.append(flag._replace(used=is_new))
            parts.append(missing)
            imputed.append(f"{name} ({missing.sum():,})")
    if imputed:
        notes.append(
            f"{IMPUTED} (by the median, or as a level of their own) "
            f"and given an indicator: {', '.join(imputed)}."
        )
    values = np.empty((rows, len(parts)))
    for j, part in enumerate(parts):
        values[:, j] = part
    return Covariates(values, tuple(columns))


def fingerprint(values: np.ndarray) -> bytes | None:
    """Equal for two columns that differ only in origin, unit or sign; None for a constant."""
    shifted = values - values[0]
    if np.abs(shifted).max() <= 1e-14 * np.abs(values).max():
        return None
    scaled = shifted / np.abs(shifted).max()
    # The first sizeable entry is made positive. Adding 0.0 gives -0.0 the bytes of 0.0.
    scaled = scaled * np.sign(scaled[np.argmax(np.abs(scaled) > 0.37)])
    return hashlib.sha256((np.round(scaled, 9) + 0.0).tobytes()).digest()


def _is_new(
    name: str,
    values: np.ndarray,
    categorical: bool,
    seen: dict[bytes, str],
    notes: list[str],
    kind: str,
) -> bool:
    """Whether a column is neither constant nor a copy of one in `seen`, to which it is added."""
    key = fingerprint(values)
    if key is None:
        notes.append(f"{kind.title()} {name!r} is constant and was left out.")
        return False
    twin = seen.setdefault(key + bytes([int(categorical)]), name)
    if twin != name:
        notes.append(f"{kind.title()} {name!r} duplicates {twin!r} and was left out.")
        return False
    return True


def require_room(rows: int, columns: int) -> None:
    remedy = "Name fewer covariates, or merge the levels of categorical ones."
    require_within(columns, MOST_COLUMNS, "covariate columns (one a level)", remedy)
    require_within(rows * columns, MOST_CELLS, "cells (rows times columns)", remedy)


def _parse(
    given: pd.Series, notes: list[str], warnings: list[str], kind: str
) -> np.ndarray | Levels:
    name = str(given.name)
    column = tidy(given)
    values = as_numbers(column)
    what = f"{kind.title()} {name!r}"
    if values is not None:
        if isinstance(column.dtype, pd.StringDtype):
            notes.append(f"{what} holds numbers stored as text; they were read as numbers.")
            known = ~np.isnan(values)
            if pair := merged_codes(column[known], values[known]):
                warnings.append(
                    f"{what} has both {pair[0]!r} and {pair[1]!r}, which were read as "
                    "one number. If they are codes, make the column categorical."
                )
        if _looks_like_identifier(name, values):
            warnings.append(
                f"{what} looks like an identifier: each row has its own whole number. "
                f"It was used as a number; if it only names rows, leave it out of the {kind}s."
            )
        return values
    levels = as_levels(column)
    if isinstance(column.dtype, pd.StringDtype) and all(str(v).isdigit() for v in levels.labels):
        notes.append(f"{what} has leading zeros, so its values were taken as codes.")
    count = len(levels.labels)
    if count > max(20, 0.5 * (levels.codes >= 0).sum()):
        raise ValueError(
            f"{what} has {count:,} different labels in {len(column):,} rows, like an "
            f"identifier or free text. Leave it out of the {kind}s, or group its labels."
        )
    remedy = "Merge its rare levels, or pass it only as the cluster."
    require_within(count, MOST_LEVELS, f"levels of {kind} {name!r}", remedy)
    if twins := near_twins(levels.labels):
        warnings.append(
            f"{what} has both {twins[0]!r} and {twins[1]!r}, which were kept apart. "
            "If they mean the same, spell them alike."
        )
    return levels


def _looks_like_identifier(name: str, values: np.ndarray) -> bool:
    if len(values) < 20 or np.any(values != np.round(values)):
        return False
    if len(np.unique(values)) < len(values):
        return False
    dense = np.ptp(values) < 3 * len(values)
    return bool(dense or np.all(np.diff(values) > 0) or _IDENTIFIER.search(name))

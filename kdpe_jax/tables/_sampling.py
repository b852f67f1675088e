"""The arguments that say how a survey was drawn, checked and read into a `Survey`."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support import IntervalWarning, WarningText
from ._frames import Columns
from ._replicates import METHODS, Replicates, read_replicates
from ._roles import read_groups
from ._survey import LONELY_RULES, Survey
from ._values import as_numbers, first_row, tidy

REPLICATE_ROLE = "replicate weights"


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """`kdpe.fit` documents each."""

    strata: Hashable = None
    fpc: Any = None
    lonely_psu: str | None = None
    replicate_weights: Iterable[Hashable] | None = None
    replicate_method: str | None = None
    replicate_scale: Any = None
    fay_rho: float | None = None

    def __post_init__(self) -> None:
        if self.lonely_psu not in (None, *LONELY_RULES):
            raise ValueError(
                f"lonely_psu must be one of {list(LONELY_RULES)}; got {self.lonely_psu!r}."
            )
        if self.lonely_psu is not None and self.strata is None:
            raise ValueError("lonely_psu is a rule for strata. Give strata, or leave it out.")
        if self.replicate_weights is None:
            for name in ("replicate_method", "replicate_scale", "fay_rho"):
                if getattr(self, name) is not None:
                    raise ValueError(f"{name} needs replicate_weights, a list of their columns.")
            return
        given = self.replicate_weights
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        object.__setattr__(self, "replicate_weights", tuple(given) if is_list else (given,))
        if len(self.replicates.names) < 2:
            raise ValueError(
                f"replicate_weights must list at least two columns; got {self.replicate_weights}."
            )
        if self.strata is not None or self.fpc is not None:
            raise ValueError(
                "replicate_weights already hold the strata and any finite population, so strata "
                "and fpc would be ignored. Pass one kind of design."
            )
        self.replicates.check()

    @property
    def replicates(self) -> Replicates:
        names = tuple(self.replicate_weights or ())
        return Replicates(names, self.replicate_method, self.replicate_scale, self.fay_rho)

    @property
    def survey_roles(self) -> dict[str, Hashable]:
        """The columns that these arguments name."""
        named = {"strata": self.strata, "fpc": None if _is_number(self.fpc) else self.fpc}
        named |= {f"{REPLICATE_ROLE} {k}": name for k, name in enumerate(self.replicates.names, 1)}
        return {role: name for role, name in named.items() if name is not None}

    def in_table(self, table: Columns, *, takes_number: bool) -> "Sampling":
        """As much of it as one of two tables has the columns for. A number may be its fpc."""
        if any(name in table.names for name in self.replicates.names):
            for name in self.replicates.names:
                table.require(name, REPLICATE_ROLE)
            return self
        has_fpc = takes_number if _is_number(self.fpc) else self.fpc in table.names
        fpc = self.fpc if has_fpc else None
        if self.strata is not None and self.strata in table.names:
            return Sampling(strata=self.strata, fpc=fpc, lonely_psu=self.lonely_psu)
        return Sampling(fpc=fpc)

    def declares_survey(self, roles: Mapping[str, Hashable]) -> bool:
        """Weights or clusters by themselves need not be a survey's. Together they are taken so."""
        return bool(self.survey_roles) or self.fpc is not None or {"weights", "cluster"} <= {*roles}


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def read_clusters(table: Columns, roles: Mapping[str, Hashable]) -> np.ndarray | None:
    """Units are nested in strata: one label in two strata is two units."""
    if "cluster" not in roles:
        return None
    clusters = read_groups(table[roles["cluster"]], "cluster")
    if "strata" not in roles:
        return clusters
    strata = read_groups(table[roles["strata"]], "stratum")
    return pd.factorize(strata * (clusters.max() + 1) + clusters)[0]


def read_survey(
    table: Columns,
    sampling: Sampling,
    *,
    weights: Hashable,
    clusters: np.ndarray | None,
    notes: list[str],
    warnings: list[str],
) -> Survey:
    """Of a table with a row a subject, whose `clusters` have been read."""
    units = np.arange(table.rows) if clusters is None else clusters
    strata = np.zeros(units.max() + 1, int)
    if sampling.replicate_weights is not None:
        factors, scales = read_replicates(table, sampling.replicates, weights, notes, warnings)
        name = METHODS.get(str(sampling.replicate_method).lower(), "given multipliers")
        description = f"{len(scales)} replicate weights ({name})"
        return Survey(units, strata, np.ones(1), "adjust", factors, scales, description)

    labels = pd.Series(["all"])
    if sampling.strata is not None:
        column = table[sampling.strata]
        by_row = read_groups(column, "stratum")
        strata[units] = by_row
        labels = column.iloc[np.unique(by_row, return_index=True)[1]]
    sizes = np.bincount(strata)
    fractions = _fractions(table, sampling.fpc, strata[units], sizes, labels.tolist())
    parts = [f"{len(strata):,} {'' if clusters is None else 'primary '}sampling units"]
    parts += [f"in {len(sizes):,} strata"] * (sampling.strata is not None)
    description = " ".join(parts) + ", from a finite population" * (sampling.fpc is not None)
    survey = Survey(
        units=units,
        strata=strata,
        fractions=fractions,
        lonely=sampling.lonely_psu or "adjust",
        factors=np.ones((table.rows, 0)),
        scales=np.zeros(0),
        description=description,
    )
    if survey.is_lonely.any():
        text = _lonely(survey, sampling, labels[survey.is_lonely].tolist())
        (notes if sampling.lonely_psu else warnings).append(text)
    return survey


def _lonely(survey: Survey, sampling: Sampling, labels: list[Any]) -> WarningText:
    if np.all(survey.sizes == 1):
        raise ValueError(
            f"Every stratum of {sampling.strata!r} has one sampling unit, so nothing shows how "
            "units vary. Check that strata and cluster are not swapped, or merge similar strata."
        )
    listed = ", ".join(map(str, labels[:5])) + ", ..." * (len(labels) > 5)
    subject = f"{len(labels)} strata" if labels[1:] else "One stratum"
    text = (
        f"{subject} of {sampling.strata!r} ({listed}) {'have' if labels[1:] else 'has'} a single "
        f"sampling unit. Such a unit {LONELY_RULES[survey.lonely]}."
    )
    if not sampling.lonely_psu:
        text += (
            " That errs towards wide intervals. If you dropped rows to study a subgroup, fit them "
            "all and use subgroup. Otherwise merge strata, or choose a rule with lonely_psu."
        )
    return WarningText(text, IntervalWarning)


def _fractions(
    table: Columns, fpc: Any, strata: np.ndarray, sizes: np.ndarray, labels: list[Any]
) -> np.ndarray:
    """By stratum, from the population's counts of units or, if none is above 1, the fractions."""
    if fpc is None:
        return np.zeros(len(sizes))
    values = np.full(table.rows, float(fpc)) if _is_number(fpc) else as_numbers(tidy(table[fpc]))
    meaning = "the number of sampling units in its stratum's population, or the share sampled"
    if values is None:
        raise ValueError(f"The fpc {fpc!r} must be numbers. Give each row {meaning}.")
    if not np.all(values >= 0):
        raise ValueError(
            f"The fpc {fpc!r} is negative or missing in {first_row(~(values >= 0))}. Give each row "
            f"{meaning}."
        )
    own = values[np.unique(strata, return_index=True)[1]]
    if np.any(differs := values != own[strata]):
        raise ValueError(
            f"The fpc {fpc!r} varies within a stratum, as in {first_row(differs)}. Give each row "
            f"{meaning}, and name any strata."
        )
    if own.max() <= 1:
        return own
    if np.any(is_short := own < sizes):
        k = int(np.argmax(is_short))
        where = f" of stratum {labels[k]!r}" * (len(sizes) > 1)
        raise ValueError(
            f"The fpc {fpc!r} gives a population of {own[k]:g} to the {sizes[k]:,} sampling units"
            f"{where}. Give {meaning}, and name any cluster."
        )
    return sizes / own

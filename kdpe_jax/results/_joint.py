"""The fits of several outcomes on the same subjects, read jointly."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from .._support import announce, misnamed, reworded
from ..estimation import (
    Estimands,
    Estimate,
    Null,
    Part,
    Variance,
    as_list,
    by_imputation,
    computing,
    joined,
    nulls_for,
    part_of,
    require_level,
    with_own_terms,
)
from ..inference import Estimand, OfOrder, is_built_in, needs_density
from ..tables import NotEstimable
from ._joint_report import JointReport
from ._ordered import Thresholds
from ._result import Result
from ._saved_fit import write_fits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointFit:
    """Several outcomes of the same people, from a list in `outcome`. Print it for a summary.

    Its estimates have an entry for each outcome, with `simultaneous_ci` and `adjusted_p_value` over
    them all. `fit["y1"]` is one outcome's own fit, with all of its design's methods.

    Args:
        fits: To join fits that you made yourself, such as of two times to an event: each by its
            name. They must be of one design, and of the same rows in the same order.

    Examples:
        >>> both = table.assign(z=table["x1"] * table["y"])
        >>> joint = kdpe.fit(both, treatment="a", outcome=["y", "z"], rank=16)
        >>> joint.estimate(kdpe.ATE()).adjusted_p_value.shape
        (2,)
    """

    # If the outcomes are the thresholds of one ordered outcome.
    _thresholds: Thresholds | None = None

    def __init__(self, fits: Mapping[Any, Result]) -> None:
        if not (
            isinstance(fits, Mapping)
            and fits
            and all(isinstance(one, Result) for one in fits.values())
        ):
            raise TypeError(
                'JointFit needs fits by name, such as {"death": one, "relapse": other}.'
            )
        self._fits = dict(fits)
        # A fit that was lent a flow gets its own when it is first needed.
        self._alone: dict[Hashable, Result] = {}
        for name, fit in fits.items():
            _require_joinable(self._first, fit, f"{self.outcomes[0]!r} and {name!r}")

    @classmethod
    def _of(cls, fits: Mapping[Any, Result], thresholds: Thresholds | None) -> Self:
        joint = cls(fits)
        joint._thresholds = thresholds
        return joint

    @property
    def _first(self) -> Result:
        return next(iter(self._fits.values()))

    def _with(self, fits: Sequence[Result]) -> "JointFit":
        return self._of(dict(zip(self._fits, fits, strict=True)), self._thresholds)

    @property
    def outcomes(self) -> list[Hashable]:
        """Their names, in the order of every estimate's entries."""
        return list(self._fits)

    def __getitem__(self, outcome: Hashable) -> Any:
        if outcome not in self._fits:
            raise KeyError(f"There is no outcome {outcome!r}. Use one of {self.outcomes}.")
        fit = self._fits[outcome]
        if not any(repeat.lent for repeat in fit._repeats):
            return fit
        if outcome not in self._alone:
            with computing():
                repeats = [repeat.alone() for repeat in fit._repeats]
            self._alone[outcome] = fit._like(repeats, fit._settings)
        return self._alone[outcome]

    def __getstate__(self) -> dict[str, Any]:
        fits = {name: self[name] for name in self}
        return {"_fits": fits, "_alone": {}, "_thresholds": self._thresholds}

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(type(self._first), name):
            raise AttributeError(
                f"{name} is of one outcome at a time. Use fit[{self.outcomes[0]!r}].{name}."
            )
        raise AttributeError(f"A JointFit has no attribute {name!r}.")

    @property
    def converged(self) -> bool:
        """Whether every outcome's flows met their stopping rule."""
        return all(fit.converged for fit in [*self._fits.values(), *self._alone.values()])

    @functools.cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt the fits. One that is not of all outcomes names its own."""
        return _attributed({name: fit.warnings for name, fit in self._fits.items()})

    def _warnings_with(self, estimates: Sequence[Estimate]) -> list[str]:
        own = (text for estimate in estimates for text in estimate.warnings)
        return list(dict.fromkeys([*self.warnings, *own]))

    def estimate(
        self,
        estimand: Estimands | None = None,
        *,
        level: float = 0.95,
        null: Null = None,
        variance: Literal["flow", "influence"] = "flow",
        population: bool = True,
    ) -> Estimate:
        """An estimand, or a list of them, for each outcome in turn. The default is each one's main
        effect, and the options are as in `Fit.estimate`.

        Of an ordered outcome's thresholds, `WinOdds`, `MannWhitney` and `OutcomeProbability` are
        each one number.
        """
        found, _ = self._estimate(estimand, level, null, Variance(variance, population))
        announce(found.warnings)
        return found

    def _estimate(
        self,
        estimands: Estimands | None,
        level: float,
        null: Null = None,
        variance: Variance | None = None,
    ) -> tuple[Estimate, list[tuple[Hashable, str]]]:
        """Also each entry's outcome and estimand."""
        require_level(level)
        variance = variance or Variance()
        if estimands is None and null is not None:
            raise ValueError("null needs the estimands that it is for, such as kdpe.ATE().")
        with computing():
            if estimands is not None and self._is_of_order(estimands):
                return self._of_order(estimands, level, null, variance)
            parts = {name: self._parts(name, estimands, null, variance) for name in self._fits}
            listed = with_own_terms(list(parts.values()))
            found = joined(self._first._repeats, listed, level)
        keys = [(name, e.name) for name, own in parts.items() for one in own for e in one.entries]
        is_plain = len(keys) == len(parts) and len({estimand for _, estimand in keys}) == 1
        names = (f"{name}: {estimand}" for name, estimand in keys)
        entries = (e._replace(name=name) for e, name in zip(found._entries, names, strict=True))
        said = {name: [text for one in own for text in one.warnings] for name, own in parts.items()}
        name = keys[0][1] if is_plain else ", ".join(dict.fromkeys(part.name for part in listed))
        found = dataclasses.replace(
            found, name=name, _entries=tuple(entries), warnings=_attributed(said)
        )
        return found, keys

    def _parts(
        self, name: Hashable, estimands: Estimands | None, null: Null, variance: Variance
    ) -> list[Part]:
        fit = self._fits[name]
        estimands = _main_effects(fit) if estimands is None else estimands
        if variance.is_textbook or not all(map(_is_of_means, as_list(estimands))):
            fit = self[name]
        parts = []
        for estimand, tested in zip(as_list(estimands), nulls_for(estimands, null), strict=True):
            try:
                parts.append(
                    fit._named_part(estimand, part_of(fit._repeats, estimand, tested, variance))
                )
            except NotEstimable as error:
                raise NotEstimable(f"For the outcome {name!r}: {error}") from None
        return parts

    def _is_of_order(self, estimands: Estimands) -> bool:
        flags = {isinstance(one, OfOrder) for one in as_list(estimands)}
        if self._thresholds is not None and len(flags) > 1:
            raise ValueError(
                "Some of these estimands are of the ordered outcome, and others of each threshold. "
                "Estimate the two kinds apart."
            )
        return self._thresholds is not None and True in flags

    def _of_order(
        self, estimands: Estimands, level: float, null: Null, variance: Variance
    ) -> tuple[Estimate, list[tuple[Hashable, str]]]:
        thresholds = self._thresholds
        assert thresholds is not None
        fits = list(self._fits.values())
        pairs = zip(as_list(estimands), nulls_for(estimands, null), strict=True)
        parts = [
            self._first._named_part(one, thresholds.part(fits, one, tested, variance))
            for one, tested in pairs
        ]
        found = joined(self._first._repeats, parts, level)
        if not isinstance(estimands, list | tuple):
            found = dataclasses.replace(found, value=float(found.value[0]))
        return found, [(thresholds.outcome, part.name) for part in parts]

    def _usual_of_order(self, level: float) -> list[Estimate]:
        with computing():
            estimands = self._thresholds.usual_estimands(self._first) if self._thresholds else []
        return [self._estimate(estimand, level)[0] for estimand in estimands]

    def summary(
        self,
        estimands: Estimands | None = None,
        *,
        level: float = 0.95,
        null: Null = None,
        variance: Literal["flow", "influence"] = "flow",
        population: bool = True,
    ) -> pd.DataFrame:
        """A row for each outcome and estimand, as in `Fit.summary`.

        `band_low` to `band_high` covers all rows at once, and `adjusted_p_value` allows for all of
        their tests.
        """
        return self._table(*self._estimate(estimands, level, null, Variance(variance, population)))

    @staticmethod
    def _table(found: Estimate, keys: list[tuple[Hashable, str]]) -> pd.DataFrame:
        index = pd.MultiIndex.from_tuples(keys, names=["outcome", "estimand"])
        table = pd.DataFrame(found._rows(), index).drop(columns="estimand")
        family = *found.simultaneous_ci, found.adjusted_p_value
        for k, name in enumerate(["band_low", "band_high", "adjusted_p_value"]):
            table.insert(5 + k, name, np.ravel(family[k]))
        return table

    def subgroup(self, where: str | np.ndarray | pd.Series | Sequence[bool]) -> "JointFit":
        """As `Fit.subgroup`, for every outcome."""
        here = inspect.currentframe()
        found = self._with(
            [fit._within(where, here and here.f_back) for fit in self._fits.values()]
        )
        announce(found.warnings)
        return found

    def details(self, *, level: float = 0.95) -> str:
        """The printed summary, at any level."""
        return JointReport(self, level).text()

    def __repr__(self) -> str:
        return self.details()

    def plot(self, *, level: float = 0.95, labels: Any = None, width: Any = None) -> "Figure":
        """A forest plot of the main effects. The options are as in `Fit.plot`."""
        return JointReport(self, level, labels).figure(width)

    def table(
        self,
        format: str | os.PathLike[str] = "markdown",
        which: Literal["baseline", "effects"] | None = None,
        *,
        level: float = 0.95,
        labels: Any = None,
        digits: int | None = None,
    ) -> Any:
        """As `Fit.table`, with the joint intervals and the adjusted p-values."""
        return JointReport(self, level, labels).tables(format, which, digits)

    def report(
        self, path: str | os.PathLike[str], *, level: float = 0.95, labels: Any = None
    ) -> None:
        """As `Fit.report`. The other methods and the sensitivity are in each outcome's own."""
        JointReport(self, level, labels).write(path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of the fits to one file that `kdpe.load` reads."""
        with computing():
            write_fits(path, {name: self[name]._parts for name in self}, self._thresholds)
        announce(misnamed(path, "an archive that only kdpe.load reads", ".kdpe"))


def _is_of_means(estimand: Estimand) -> bool:
    return is_built_in(estimand) and not needs_density(estimand)


def _main_effects(fit: Result) -> list[Estimand]:
    """The report's main effects, at the time and of the cause of its first."""
    first, *others = fit._reported_estimands()

    def when(estimand: Estimand) -> list[Any]:
        return [getattr(estimand, name, None) for name in ("at", "cause")]

    return [
        first,
        *(one for one in others if fit._is_main(first, one) and when(one) == when(first)),
    ]


def _attributed(by_outcome: Mapping[Hashable, Sequence[str]]) -> tuple[str, ...]:
    owners: dict[str, list[str]] = {}
    for name, texts in by_outcome.items():
        for text in dict.fromkeys(texts):
            owners.setdefault(text, []).append(str(name))
    found = []
    for text, names in owners.items():
        more = f" and {len(names) - 3} more" * (len(names) > 3)
        own = reworded(text, f"For {', '.join(names[:3])}{more}: {text}")
        found.append(text if len(names) == len(by_outcome) else own)
    return tuple(found)


def _require_joinable(first: Result, other: Result, names: str) -> None:
    def counts(fit: Result) -> list[int]:
        return list(map(len, by_imputation(fit._repeats)))

    fault = None
    if type(first) is not type(other):
        fault = "are of different designs"
    elif not other._data.has_subjects_of(first._data):
        fault = "differ in their rows, arms, weights or clusters"
    elif counts(first) != counts(other):
        fault = "differ in their numbers of repeats or imputations"
    if fault:
        raise ValueError(f"The fits {names} {fault}, so they cannot be joined. Fit them alike.")

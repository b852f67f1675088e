"""A generator in plain Python."""

import math
from collections.abc import Callable, Mapping
from typing import Any, final

import numpy as np
import pandas as pd

from ...designs import parameter
from ...inference import (
    ATE,
    ATT,
    LATE,
    AbstractContrast,
    DoseEffect,
    Estimand,
    Slope,
    label,
    mismatch,
    require_estimand,
)
from ...nuisance import global_seed
from ..kinds import (
    DID,
    DOSE,
    INSTRUMENT,
    LINEAR,
    LONGITUDINAL,
    PARAMETER,
    POINT,
    SURVIVAL,
    Kind,
    as_arguments,
    kind_of,
)
from ._process import PILOT_ROWS, AbstractProcess, Truth, by_label, one_number

# A pilot is made of at most this many samples.
_MOST_DRAWS = 40


@final
class Function(AbstractProcess):
    """A process of any design, written in plain Python. It runs on the host, in processes.

    An exception in `draw` counts as a failed replicate.

    Args:
        draw: Takes a NumPy generator and n, and returns a table of n rows, or a panel of n units.
        truth: A mapping from the study's estimands to their true values. One number is the ATE, or
            the LATE with an instrument, or the ATT with a `period`. It is against the first level,
            which for text is the first in the alphabet: make the column categorical to choose. For
            a `parameter`, give the true value of what it returns. For `linear`, a key may be a
            term's name.
        name: What to call it.
        **roles: The arguments that name columns and policies in the design's fit. `time` and
            `event`, `treatments`, `dose` or `linear` (in place of `treatment`), `mediators`,
            `instrument`, `parameter` or `period` picks another design than `kdpe.fit`.

    Examples:
        >>> def draw(rng, n):
        ...     x = rng.normal(size=n)
        ...     a = rng.logistic(size=n) < x
        ...     return {"x": x, "a": 1 * a, "y": 2 * a + x + rng.normal(size=n)}
        >>> kdpe.dgps.Function(draw, treatment="a", outcome="y", truth=2.0).table(100).shape
        (100, 3)
    """

    def __init__(
        self,
        draw: Callable[[np.random.Generator, int], Any],
        *,
        truth: Any,
        name: str = "Function",
        **roles: Any,
    ) -> None:
        if not callable(draw):
            raise TypeError(f"draw must be a function of a generator and n; got {type(draw)}.")
        self.draw = draw
        self.name = name
        self._given = roles
        if self._kind is PARAMETER:
            truth = parameter.by_entry(roles["parameter"], truth)
        if not isinstance(truth, Mapping):
            if self._kind not in (POINT, INSTRUMENT, LONGITUDINAL, DOSE, LINEAR, DID):
                raise TypeError(
                    f"A {self._kind.name} study has several effects, so say whose the truth is, as "
                    "in truth={kdpe.IndirectEffect(): 0.5} or {kdpe.RiskDifference(at=2): -0.1}."
                )
            usual: Any = {INSTRUMENT: LATE(), LINEAR: Slope(), DID: ATT()}.get(self._kind, ATE())
            truth = {usual: truth}
        if self._kind is LINEAR:
            truth = {Slope(key) if isinstance(key, str) else key: truth[key] for key in truth}
        if not truth:
            raise ValueError("truth needs at least one estimand.")
        for estimand in truth:
            if isinstance(estimand, str):
                raise TypeError(f"truth's keys must be estimands, as kdpe.ATE(); got {estimand!r}.")
            require_estimand(estimand)
            over_time = self._kind is SURVIVAL
            if self._kind in (POINT, SURVIVAL) and (reason := mismatch(estimand, over_time)):
                raise ValueError(reason)
        self._values = {one: one_number(label(one), value) for one, value in truth.items()}

    def __repr__(self) -> str:
        return f"<{self.name}: a generator for the {self._kind.name} design>"

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments of its design's fit, beside a `table`."""
        return as_arguments(self._given)

    @property
    def _kind(self) -> Kind:
        return kind_of(self._given)

    def _table(self, n: int, seed: int, replicate: int) -> pd.DataFrame:
        with global_seed(int(np.random.default_rng([seed, replicate, 3]).integers(2**32))):
            drawn = self.draw(np.random.default_rng([seed, replicate, 1]), n)
        if hasattr(drawn, "to_pandas"):
            drawn = drawn.to_pandas()
        if not isinstance(drawn, pd.DataFrame | Mapping):
            raise TypeError(f"draw must return a table or a dict of columns; got {type(drawn)}.")
        table = pd.DataFrame(drawn)
        unit = self._given.get("unit")
        count, what = (table[unit].nunique(), "units") if unit in table else (len(table), "rows")
        if count != n:
            raise ValueError(f"draw must return n = {n:,} {what}; got {count:,}.")
        return table

    def _samples(self, n: int, seed: int, count: int) -> list[pd.DataFrame]:
        """The first that can be drawn."""
        tables = []
        cause = None
        for replicate in range(_MOST_DRAWS):
            try:
                tables.append(self.table(n, seed=seed, replicate=replicate))
            except Exception as error:  # A user's function may raise anything.
                cause = error
            if len(tables) == count:
                break
        if not tables:
            raise ValueError(
                f"{self.name} failed on each of its first {_MOST_DRAWS} samples: "
                f"{type(cause).__name__}: {cause}"
            ) from cause
        return tables

    def _probe(self, n: int, seed: int) -> list[Any]:
        (table,) = self._samples(n, seed, count=1)
        numbers = table.select_dtypes(["number", "bool"]).astype(float).fillna(0)
        return np.square(numbers.to_numpy()).mean(axis=0).tolist()

    def _pilot_table(self, n: int) -> pd.DataFrame:
        """Two panels' units would have the same labels."""
        count = 1 if "unit" in self._given else math.ceil(PILOT_ROWS / n)
        return pd.concat(self._samples(n, 0, count), ignore_index=True)

    def _truth(self, estimands: dict[str, Estimand] | None) -> Truth:
        estimands = estimands or by_label(self._values)
        for name, estimand in estimands.items():
            if estimand not in self._values:
                raise ValueError(
                    f"{self.name} has no true value of {name}, but only of "
                    f"{list(by_label(self._values))}. Give truth a mapping that has it."
                )
        values = {name: self._values[one] for name, one in estimands.items()}
        return Truth(estimands, values, levels=(), pairs={})

    def _as_read(self, truth: Truth, n: int) -> Truth:
        data = self._pilot(n).data
        if self._kind is PARAMETER:
            parameter.require_entries(truth.estimands.values(), data.name, data.shapes)
        if self._kind is DID:
            return truth
        pairs = {}
        for name, one in truth.estimands.items():
            if isinstance(one, AbstractContrast) and not isinstance(one, DoseEffect):
                own = data.choices if isinstance(one, LATE) else data.levels
                pairs[name] = one._among(list(getattr(data, "policies", own)))
        return truth._replace(pairs=pairs)

"""What a user's function is given: a stand-in for the law, which notes all that is asked of it."""

import inspect
import types
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, final

import jax
import numpy as np

from .._support import array_module, is_traced
from ..tables import as_names
from ._labels import NoSuchLabel
from ._lines import Line, calling_line
from ._table import Table


class Asked(NamedTuple):
    """A regression. Its `records` are the rows that it is fitted on.

    Attributes:
        column: The response's name, unless it is an expression.
        where: The condition in words, or empty.
    """

    response: Any
    records: np.ndarray
    on: list[str]
    column: str | None
    where: str
    learner: object
    line: Line


class Query(NamedTuple):
    """A regression is read with some columns set, each to one value or to one a row."""

    regression: int
    settings: dict[str, np.ndarray]
    line: Line


class Mean(NamedTuple):
    """`rows` has a column for each of its numbers, and `place` is theirs among all the means'."""

    rows: Any
    where: np.ndarray
    value: Any
    place: slice
    line: Line


@final
class Law:
    """The argument of a function for `kdpe.fit_parameter`.

    Whatever it gives for each row is an array with the rows first. Combine those by arithmetic and
    `jax.numpy`, and average them only by `mean`.
    """

    def __init__(
        self,
        table: Table,
        weights: np.ndarray,
        fitted: Callable[[int], Any],
        averaged: Callable[[slice, Callable[[], Any]], Any],
    ) -> None:
        # `fitted` gives each query's values. `averaged` gives the means in some place, and is
        # passed a way to compute them.
        self._table = table
        self._weights = weights
        self._fitted = fitted
        self._averaged = averaged
        self._regressions: list[Asked] = []
        self._queries: list[Query] = []
        self._means: list[Mean] = []

    def __getitem__(self, name: Hashable) -> np.ndarray:
        """A column: numbers with NaN for a gap, or else labels with None. True is 1."""
        return self._table.shown(name).copy()

    def regress(
        self,
        response: Any,
        on: Hashable | Iterable[Hashable],
        *,
        where: Any = None,
        learner: object = None,
    ) -> "Regression":
        """The mean of a `response` given some columns. Read it with `at`.

        Args:
            response: A column's name, whose rows with a gap are left out as missing at random. Or
                an expression in columns, means and earlier regressions.
            on: The columns' names.
            where: The rows to fit it on: a condition in `DataFrame.query`'s language, or True or
                False for each row. It can still be read at all rows.
            learner: In place of the fit's `outcome_learner`.
        """
        line = calling_line()
        names = [str(self._table.given(name, f"on in {line}").name) for name in as_names(on)]
        records = self._where(where, inspect.currentframe(), line)
        column = None
        if isinstance(response, Hashable) and not isinstance(response, jax.Array | float):
            column = str(response)
            response = self._table.response(response)
            records = records & ~np.isnan(response)
        if column in names:
            raise ValueError(f"In {line}, {column!r} is regressed on itself. Leave it out of on.")
        rows, shape = self._by_row(response, "response", line)
        if shape:
            raise ValueError(
                f"In {line}, the response has the shape {shape} in each row. Regress one number at "
                "a time."
            )
        words = "" if where is None else where if isinstance(where, str) else "chosen rows"
        names = list(dict.fromkeys(names))
        self._regressions.append(Asked(rows[:, 0], records, names, column, words, learner, line))
        return Regression(self, len(self._regressions) - 1)

    def mean(self, expression: Any, *, where: Any = None) -> Any:
        """The mean over the population, or over the rows `where` a condition holds.

        The `expression` has a number for each row, or an array, or is a list of such.
        """
        line = calling_line()
        counted = self._where(where, inspect.currentframe(), line)
        rows, shape = self._by_row(expression, "expression", line)
        start = self._means[-1].place.stop if self._means else 0
        place = slice(start, start + rows.shape[1])

        def computed() -> Any:
            shares = self._weights * counted / (self._weights @ counted)
            return shares @ array_module(rows).where(counted[:, None], rows, 0)

        value = self._averaged(place, computed)
        self._means.append(Mean(rows, counted, value, place, line))
        return 1 * value.reshape(shape)

    def _by_row(self, given: Any, what: str, line: Line) -> tuple[Any, tuple[int, ...]]:
        """As rows by numbers, and the shape of a row's."""
        if isinstance(given, Regression):
            raise TypeError(f"In {line}, the {what} is a regression. Read it first, with .at().")
        if isinstance(given, list | tuple):
            parts = [self._by_row(part, what, line) for part in given]
            joined = array_module(parts).concatenate([rows for rows, _ in parts], axis=1)
            return joined, (len(parts), *parts[0][1])
        if isinstance(given, str):
            given = self._table.response(given)
        count = self._table.rows
        values = given
        if not is_traced(given):
            values = self._table.by_position(given, f"In {line}, the {what}")
        if values.dtype.kind not in "biuf":
            raise TypeError(
                f"In {line}, the {what} is not made of numbers. Compare labels with one of them, "
                'as in law["site"] == "north".'
            )
        xp = array_module(values)
        values = xp.broadcast_to(values, (count,)) if not values.ndim else values
        if count not in values.shape:
            raise ValueError(
                f"In {line}, the {what} has the shape {values.shape}, and needs an entry for each "
                f"of the {count:,} rows. To keep to some of them, pass where=."
            )
        values = xp.moveaxis(values, values.shape.index(count), 0).astype(float)
        return values.reshape(count, -1), values.shape[1:]

    def _where(self, where: Any, here: types.FrameType | None, line: Line) -> np.ndarray:
        count = self._table.rows
        if where is None:
            return np.ones(count, bool)
        if is_traced(where):
            raise ValueError(
                f"In {line}, where depends on a fitted value or a mean, so it has no derivative. "
                "Pick the rows by their columns."
            )
        if isinstance(where, str):
            try:
                where = self._table.condition(where, here and here.f_back)
            except NoSuchLabel:
                raise
            except Exception as error:  # A condition is code, and may raise anything.
                raise ValueError(
                    f"In {line}, where={where!r} could not be read ({error}). Write a condition on "
                    "the columns, such as 'age >= 50'."
                ) from None
        members = self._table.by_position(where, f"In {line}, where")
        if members.dtype.kind == "f" and np.isin(members, (0, 1)).all():
            members = members == 1  # As the law gives a column of True and False.
        if members.dtype != bool or members.shape != (count,):
            raise ValueError(
                f"In {line}, where must be a condition such as 'site == 1', or True or False for "
                f"each row; got {members.dtype} values of shape {members.shape}."
            )
        return members

    def _read(self, regression: int, settings: Mapping[Hashable, Any]) -> Any:
        line = calling_line()
        on = self._regressions[regression].on
        values = {}
        for name, given in settings.items():
            if str(name) not in on:
                raise ValueError(
                    f"In {line}, {name!r} is set, but the regression is only on {on}. Add it to on."
                )
            if is_traced(given):
                raise ValueError(
                    f"In {line}, {name!r} is set to a fitted value or a mean. Set it to a number "
                    "or a function of the columns, or mix its levels: p * m.at(a=1) + (1 - p) * "
                    "m.at(a=0)."
                )
            values[str(name)] = self._table.by_position(given, f"In {line}, the value of {name!r}")
            if values[str(name)].shape not in ((), (self._table.rows,)):
                raise ValueError(f"In {line}, {name!r} needs one value, or one for each row.")
        self._queries.append(Query(regression, values, line))
        return 1 * self._fitted(len(self._queries) - 1)


@final
class Regression:
    """What `law.regress` returns."""

    def __init__(self, law: Law, number: int) -> None:
        self._law = law
        self._number = number

    def at(self, settings: Mapping[Hashable, Any] | None = None, /, **named: Any) -> Any:
        """Its value at each row, with any columns set as in `at(a=1)` or `at(d=law["d"] + 1)`.

        A column whose name is no keyword is set by a mapping.
        """
        return self._law._read(self._number, {**(settings or {}), **named})

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError(f"In {calling_line()}, read the regression first, with .at().")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __array__
    __truediv__ = __rtruediv__ = __pow__ = __neg__ = __array__

"""Read one column as numbers or as levels, or say what is wrong with it."""

import contextlib
import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._support import composed, folded

DATE = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}(?:[ T].*)?|\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}(?: .*)?"
_FORMATTED = r"[-+(]?[$€£]?\s?[-+]?\d[\d.,' \u00a0]*\s?[-%€)]?"


class Levels(NamedTuple):
    """Each row's position among the sorted labels, or -1 where it is missing."""

    codes: np.ndarray
    labels: tuple[Hashable, ...]


def first_row(flags: np.ndarray | np.bool_ | pd.Series) -> str:
    """Where a fault is, for a message. Rows count from 1, whatever the table's index."""
    rows = np.flatnonzero(np.asarray(flags))
    return f"row {rows[0] + 1:,}" + (f" and {len(rows) - 1:,} more" if len(rows) > 1 else "")


def renamed_rows(text: str, name: Callable[[int], str]) -> str:
    """A message in which each `first_row` has the `name` of its position in place of its number."""
    return re.sub(
        r"(?<=[ (])row (\d+(?:,\d{3})*)", lambda row: name(int(row[1].replace(",", "")) - 1), text
    )


def tidy(column: pd.Series) -> pd.Series:
    """Floats if every value is a number; otherwise booleans, a categorical or trimmed text."""
    name = column.name
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _tidy_levels(column.cat.remove_unused_categories())
    if types.is_bool_dtype(column):
        return column.astype(object)
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return _finite(pd.Series(column.to_numpy(float, na_value=np.nan), name=name))
    column = column.astype(object)
    kinds = set(map(type, column.dropna()))
    dates = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, pd.Period)
    if any(issubclass(kind, dates) for kind in kinds):
        raise _date_error(name)
    if kinds and all(issubclass(kind, bool | np.bool_) for kind in kinds):
        return column
    if all(issubclass(kind, numbers.Real | decimal.Decimal) for kind in kinds):
        return _finite(column.where(column.notna(), np.nan).astype(float))
    if not all(issubclass(kind, str | numbers.Real | decimal.Decimal | np.bool_) for kind in kinds):
        held = ", ".join(sorted(kind.__name__ for kind in kinds))
        raise ValueError(f"Column {name!r} holds {held} values. Give it numbers or text.")
    codes, labels = pd.factorize(column.astype("string"))
    spelt = np.array([*map(tidy_label, labels), None], object)
    return pd.Series(spelt[codes], dtype="string", name=name)


def tidy_label(label: Hashable) -> Hashable:
    """Text is trimmed and put in one Unicode form. If none is left, the value is missing."""
    return (composed(label.strip()) or None) if isinstance(label, str) else label


def _tidy_levels(column: pd.Series) -> pd.Series:
    spelt = [tidy_label(label) for label in column.cat.categories]
    merged, labels = pd.factorize(pd.Series(spelt, dtype=object))
    codes: Any = np.append(merged, -1)[column.cat.codes]
    levels = pd.Categorical.from_codes(codes, pd.Index(list(labels)), ordered=column.cat.ordered)
    return pd.Series(levels, name=column.name)


def _finite(column: pd.Series) -> pd.Series:
    # Past this size a square overflows; such values are stand-ins for infinity or for missing.
    infinite = np.abs(column.to_numpy()) > 1e100
    if infinite.any():
        raise ValueError(
            f"Column {column.name!r} is infinite, or nearly, in {first_row(infinite)}. Correct "
            "those values or mark them as missing."
        )
    return column


class DatesError(ValueError):
    pass


def _date_error(name: Hashable) -> ValueError:
    return DatesError(
        f"Column {name!r} holds dates or times. Turn it into a number, such as days since the "
        "study began, or leave it out."
    )


def as_numbers(column: pd.Series, codes: bool = True) -> np.ndarray | None:
    """A tidied column's numbers, with NaN for missing; None if it is made of labels or `codes`."""
    if types.is_float_dtype(column):
        return column.to_numpy(float)
    if not isinstance(column.dtype, pd.StringDtype):
        return None
    text = column.dropna()
    if text.empty:
        return np.full(len(column), np.nan)
    if text.str.fullmatch(DATE).mean() > 0.5:
        raise _date_error(column.name)
    if codes and text.str.fullmatch(r"0\d+").any() and text.str.fullmatch(r"\d+").all():
        return None  # Leading zeros mark a code, such as a postcode.
    parsed = pd.Series(pd.to_numeric(column.astype(object), errors="coerce"), dtype=float)
    stray = column.notna() & parsed.isna()
    if not stray.any():
        return _finite(parsed).to_numpy(float)
    share = 1 - stray.sum() / len(text)
    numeric_look = text.str.fullmatch(_FORMATTED).mean() > 0.5 and text.nunique() > 10
    if share > 0.8 or parsed.nunique() > 10 or numeric_look:
        raise ValueError(
            f"Column {column.name!r} looks numeric but holds text, such as "
            f"{column[stray].iloc[0]!r} ({first_row(stray)}). Write plain numbers or mark those "
            "values as missing; if they are labels, make the column categorical."
        )
    return None


def as_levels(column: pd.Series) -> Levels:
    """A tidied column's levels: in a categorical's own order, and otherwise sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        labels = column.cat.categories
    else:
        codes, labels = pd.factorize(column)
        order = _sorted_order(list(labels))
        codes = np.append(np.argsort(order), -1)[codes]
        labels = labels[order]
    return Levels(np.asarray(codes, int), tuple(_plain(label) for label in labels))


def as_categorical(column: pd.Series) -> pd.Series:
    """The column as an unordered categorical with its levels sorted, whatever order they had."""
    column = column.astype("category")
    levels = column.cat.categories
    return column.cat.reorder_categories(levels[_sorted_order(list(levels))], ordered=False)


def _sorted_order(labels: list[Any]) -> list[int]:
    """Numbers first, then text in the order of its characters, as scikit-learn has its classes."""
    keys = [(isinstance(v, str), tidy_label(v) or "" if isinstance(v, str) else v) for v in labels]
    return sorted(range(len(labels)), key=keys.__getitem__)


def by_number(labels: tuple[Hashable, ...]) -> list[int]:
    """The order of labels that are all digits, as numbers. Any others keep their order."""
    with contextlib.suppress(ValueError):
        return np.argsort([float(str(label)) for label in labels], kind="stable").tolist()
    return list(range(len(labels)))


def _plain(label: object) -> Hashable:
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, numbers.Integral):
        return int(label)
    if isinstance(label, numbers.Real | decimal.Decimal):
        return int(float(label)) if float(label).is_integer() else float(label)
    return str(label)


def near_twins(labels: tuple[Hashable, ...]) -> tuple[Hashable, Hashable] | None:
    """Two labels that differ only in case, spacing, a last full stop or invisible characters."""
    seen: dict[str, Hashable] = {}
    for label in labels:
        visible = (c for c in folded(label) if not c.isspace() and unicodedata.category(c) != "Cf")
        if (other := seen.setdefault("".join(visible).rstrip("."), label)) != label:
            return other, label
    return None


def merged_codes(texts: Iterable[str], values: Iterable[float]) -> tuple[str, str] | None:
    """Two texts that may be different codes but are one number, as 1.1 and 1.10 are.

    1 and 1.0 are not such a pair: programs write whole numbers either way.
    """
    seen: dict[float, tuple[str, str]] = {}
    for text, value in zip(texts, values, strict=True):
        code = re.sub(r"^\+|[.,]0*$", "", text)
        other_code, other = seen.setdefault(value, (code, text))
        if value and other_code != code:
            return other, text
    return None

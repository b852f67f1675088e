"""A table from one of R's .rds or .RData files, by rdata. Nothing in the file is run."""

import bz2
import gzip
import lzma
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from .._support import require_extra
from ._hints import Hints, spelling
from ._limits import MOST_BYTES, require_size
from ._value_labels import labelled

_PACKED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_WORKSPACES = b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"
_OBJECTS = b"X\n\0\0\0", b"A\n2\n", b"A\n3\n"
_DAYS = {"secs": 1 / 86_400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}


def _unpacked(path: Path, start: bytes) -> IO[bytes]:
    opener: Any = next((one for mark, one in _PACKED.items() if start.startswith(mark)), open)
    return opener(path, "rb")


def is_of_r(path: Path, start: bytes) -> bool:
    with _unpacked(path, start) as file:
        return file.read(5).startswith(_WORKSPACES + _OBJECTS)


def read_r(path: Path, start: bytes, hints: Hints, notes: list[str]) -> pd.DataFrame:
    rdata = require_extra("rdata", "files")
    with _unpacked(path, start) as file:
        size = 0
        while size <= MOST_BYTES + 10**6 and (part := file.read(2**24)):
            size += len(part)
        require_size(size)
        file.seek(0)
        content = file.read()
    is_workspace = content.startswith(_WORKSPACES)
    notes += hints.unused("encoding", *["sheet"] * is_workspace)
    parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
    classes = {"data.frame": _Frame, **dict.fromkeys(_CLASSES, _Classed)}
    found = rdata.conversion.convert(
        parsed, constructor_dict=classes, default_encoding=hints.encoding or "utf-8"
    )
    frame = _chosen(found, hints) if is_workspace else found
    if not isinstance(frame, _Frame):
        raise ValueError("it does not hold a data frame. Save one with saveRDS.")
    names = hints.used(list(frame.columns))
    columns = {
        name: _column(name, frame.columns[name], hints.keeps_codes(name, names), notes)
        for name in names
    }
    return pd.DataFrame(columns)


_CLASSES = "factor", "Date", "POSIXct", "difftime", "haven_labelled", "labelled", "integer64"


class _Classed:
    """A vector with its attributes."""

    def __init__(self, values: Any, attributes: Mapping[str, Any]) -> None:
        self.values = values
        self.attributes = attributes


class _Frame:
    def __init__(self, columns: Any, attributes: Mapping[str, Any]) -> None:
        names = list(map(str, attributes["names"]))
        if again := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"it has more than one column named {again[0]!r}. Rename them.")
        self.columns = dict(zip(names, columns.values(), strict=True))


def _chosen(objects: Mapping[str, Any], hints: Hints) -> "_Frame | None":
    """The workspace's table that has the named columns."""
    frames = {str(name): one for name, one in objects.items() if isinstance(one, _Frame)}
    if hints.sheet is not None:
        if (name := spelling(hints.sheet, frames)) not in frames:
            raise ValueError(f"it has no table {name!r}. Give --sheet one of {list(frames)}.")
        return frames[name]
    counts = {name: hints.found_in(frame.columns) for name, frame in frames.items()}
    best = [name for name, count in counts.items() if count == max(counts.values())]
    if best[1:]:
        raise ValueError(f"its tables {best} could each be meant. Name one in --sheet.")
    return frames[best[0]] if best else None


def _column(name: str, given: Any, keeps_codes: bool, notes: list[str]) -> pd.Series:
    attributes = given.attributes if isinstance(given, _Classed) else {}
    values = given.values if isinstance(given, _Classed) else given
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        raise ValueError(f"column {name!r} is not a plain vector. Leave it out with --covariates.")
    column = pd.Series(values.tolist() if values.dtype.kind in "bU" else values, name=name)
    classes = list(attributes.get("class", ()))
    if "factor" in classes:
        codes: Any = column.fillna(0).astype(int) - 1
        levels = pd.Categorical.from_codes(codes, pd.Index(attributes["levels"].tolist()))
        return pd.Series(levels.as_ordered() if "ordered" in classes else levels, name=name)
    if "Date" in classes or "POSIXct" in classes:
        return pd.to_datetime(column * (86_400 if "Date" in classes else 1), unit="s")
    if "difftime" in classes:
        return pd.to_timedelta(column * _DAYS[str(attributes["units"][0])], unit="D")
    if "integer64" in classes:  # Whole numbers, kept in the bits of reals. The least is NA.
        whole = pd.Series(np.asarray(values, float).view(np.int64), dtype="Int64", name=name)
        return whole.mask(whole == np.iinfo(np.int64).min)
    low, high = attributes.get("na_range", (np.nan, np.nan))
    column = column.mask(column.isin(list(attributes.get("na_values", ()))))
    column = column.mask(column.between(low, high)) if "na_range" in attributes else column
    if "labels" not in attributes or keeps_codes:
        return column
    labels = attributes["labels"]
    names = next(iter(labels.coords.values())).values.tolist()
    return labelled(column, dict(zip(labels.values.tolist(), names, strict=True)), notes)

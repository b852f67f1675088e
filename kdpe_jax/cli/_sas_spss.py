"""A table from a SAS or SPSS file, by pyreadstat."""

import functools
from pathlib import Path
from typing import Any

import pandas as pd

from .._support import require_extra
from ..tables import MOST_CELLS, MOST_ROWS, OF_COLUMNS, require_within
from ._hints import Hints
from ._limits import require_shape, require_size
from ._value_labels import labelled


def read_sas_or_spss(path: Path, reader: str, hints: Hints, notes: list[str]) -> pd.DataFrame:
    """What SPSS declares to be missing is missing, as are SAS's .A to .Z."""
    library = require_extra("pyreadstat", "files")
    read = functools.partial(getattr(library, reader), path, encoding=hints.encoding)
    require_size(path.stat().st_size)
    _, header = read(metadataonly=True)
    names = hints.used(header.column_names)
    # A transport file does not say how many rows it has, and the others may be compressed.
    require_shape(header.number_rows or 0, len(names))
    most = min(MOST_ROWS, MOST_CELLS // max(len(names), 1))
    table, header = read(usecols=names, row_limit=most + 1)
    require_within(len(table), most, "or more rows of these columns", "Give --covariates.")

    is_spss = reader == "read_sav"
    notes += hints.unused("encoding", *(() if is_spss else ["formats"]))
    labels = (
        header.variable_value_labels
        if is_spss
        else _sas_labels(library, path, header, hints, notes)
    )
    for name in names:
        if name in labels and not hints.keeps_codes(name, names):
            table[name] = labelled(table[name], labels[name], notes)
    table.attrs[OF_COLUMNS] = dict(header.column_names_to_labels)
    return table


def _sas_labels(
    library: Any, path: Path, header: Any, hints: Hints, notes: list[str]
) -> dict[str, dict[Any, str]]:
    """SAS keeps them in a catalogue: by default, formats.sas7bcat beside the data."""
    formats = {
        name: str(form).rstrip("0123456789.").upper()
        for name, form in header.original_variable_types.items()
        if form
    }
    catalogue = hints.formats or path.with_name("formats.sas7bcat")
    if hints.formats is None and not catalogue.is_file():
        return {}
    known = library.read_sas7bcat(catalogue, encoding=hints.encoding)[1].value_labels
    known = {name.upper(): labels for name, labels in known.items()}
    labels = {name: known[form] for name, form in formats.items() if form in known}
    notes.append(f"{catalogue.name} gave value labels for {', '.join(labels) or 'no column'}.")
    return labels

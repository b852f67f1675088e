"""The sizes past which a binary file is refused before it is read."""

from ..tables import MOST_CELLS, require_row_count, require_within

# A reader holds the whole file, and a copy or two, while it reads any column.
MOST_BYTES = 1_000_000_000


def require_shape(rows: int, columns: int) -> None:
    require_row_count(rows)
    require_within(rows * columns, MOST_CELLS, "cells", "Give --covariates.")


def require_size(size: int) -> None:
    remedy = "Save only the columns that you need."
    require_within(size // 10**6, MOST_BYTES // 10**6, "MB in the file", remedy)

"""The size past which a statistical package's file is refused before it is read."""

from ..tables import MOST_ROWS, require_within

# A reader holds the whole file, and a copy or two, while it reads any column.
MOST_BYTES = 1_000_000_000


def require_size(size: int, rows: int = 0) -> None:
    require_within(rows, MOST_ROWS, "rows", "Analyse a random sample of them.")
    remedy = "Save only the columns that you need."
    require_within(size // 10**6, MOST_BYTES // 10**6, "MB in the file", remedy)

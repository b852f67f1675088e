"""The sizes past which a fit is refused before it can run out of memory."""

MOST_ROWS = 10_000_000
MOST_COLUMNS = 2_000
MOST_CELLS = 250_000_000
MOST_LEVELS = 500
MOST_ARMS = 20
# For more than two arms, whose clever covariates grow as their number squared.
MOST_ROWS_BY_ARMS = 10_000_000
# For a law on a grid, which takes several times the memory of its mean.
MOST_ROWS_ON_A_GRID = 5_000_000
MOST_RANK = 1_024
MOST_FEATURE_CELLS = 128 * MOST_ROWS


def require_within(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise ValueError(f"There are {count:,} {what}, and the limit is {limit:,}. {remedy}")


def require_row_count(rows: int) -> None:
    require_within(rows, MOST_ROWS, "rows", "Analyse a random sample of them.")

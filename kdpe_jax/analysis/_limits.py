"""The sizes past which a fit is refused before it can run out of memory."""

ROWS = 5_000_000
COLUMNS = 2_000
CELLS = 250_000_000
LEVELS = 500
ARMS = 20
ROWS_BY_ARMS = 10_000_000
RANK = 1_024
FEATURE_CELLS = 128 * ROWS


def require_within(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise ValueError(f"There are {count:,} {what}, and the limit is {limit:,}. {remedy}")

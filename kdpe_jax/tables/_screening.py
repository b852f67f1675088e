"""Columns that can be read, but that would spoil the answer: copies, and stray values."""

from collections.abc import Iterator

import numpy as np

from ._covariates import Covariates, fingerprint
from ._values import first_row

# Values stray if they lie this many times the others' range from them, in at most this share of
# the rows. That catches an age of 999, and seldom the tail of an income.
_STRAY_GAP = 10
_STRAY_SHARE = 0.2


def refuse_copies(
    covariates: Covariates,
    treatment: np.ndarray | None,
    outcomes: dict[str, np.ndarray],
    roles: dict[str, str],
    arm_role: str = "treatment",
    kind: str = "covariate",
) -> None:
    """`treatment` has codes of levels, if it is given. `outcomes` are any numbers, by role."""

    def refuse(name: str, relation: str, role: str) -> None:
        raise ValueError(
            f"{kind.title()} {name!r} {relation} the {role} {roles[role]!r}, so no effect can be "
            f"told apart from it. Leave it out of the {kind}s."
        )

    for j in covariates.used:
        column = covariates.columns[j]
        values = np.ascontiguousarray(covariates.values[:, j])
        known = ~covariates.missing(column.source) | (column.kind == "missing")
        if (
            treatment is not None
            and known.mean() > 0.5
            and _follows(values[known], treatment[known])
        ):
            refuse(column.name, "is a copy of", arm_role)
    for role, outcome in outcomes.items():
        seen = ~np.isnan(outcome)
        target = fingerprint(outcome[seen])
        first = np.flatnonzero(seen)[:100]
        for j in covariates.used:
            values = covariates.values[:, j]
            if _may_match(values[first], outcome[first]) and fingerprint(values[seen]) == target:
                refuse(covariates.columns[j].name, "is a copy of", role)
    if treatment is None:
        return
    for name in covariates.sources:
        codes = covariates.codes(name)
        known = codes >= 0
        # A handful of rows to a level may share an arm by chance.
        spare = known.sum() - codes.max() - 1
        if known.mean() > 0.5 and spare >= 20 and _follows(treatment[known], codes[known]):
            refuse(name, "has levels that each hold only one level of", arm_role)


def _may_match(values: np.ndarray, others: np.ndarray) -> bool:
    """A quick look at a few rows: False only if they are plainly not on one line."""
    if not (np.ptp(values) and np.ptp(others)):
        return True
    return not abs(np.corrcoef(values / np.ptp(values), others / np.ptp(others))[0, 1]) < 0.9


def _follows(values: np.ndarray, groups: np.ndarray) -> bool:
    """Whether `values` vary, but only from one group to another."""
    example = np.empty(groups.max() + 1, values.dtype)
    example[groups] = values
    return bool(np.all(values == example[groups]) and np.ptp(values) > 0)


def stray_values(
    covariates: Covariates, others: dict[str, np.ndarray], kind: str = "covariate"
) -> Iterator[str]:
    """A warning for each numeric covariate, or other named column, with what look like codes."""
    numeric = {
        f"{kind.title()} {column.source!r}": covariates.values[:, j]
        for j, column in enumerate(covariates.columns)
        if column.used and column.kind == "number"
    }
    for what, values in (numeric | others).items():
        ordered = np.sort(values)
        ordered = ordered[: np.searchsorted(ordered, np.nan)]
        if len(ordered) < 20:
            continue
        # The values are split at their widest gap, and the smaller side is suspect.
        gaps = np.diff(ordered)
        cut = int(np.argmax(gaps)) + 1
        rest = max(ordered[:cut], ordered[cut:], key=len)
        few = len(rest) >= (1 - _STRAY_SHARE) * len(ordered)
        if few and gaps[cut - 1] > _STRAY_GAP * np.ptp(rest) > 0:
            stray = (values < rest[0]) | (values > rest[-1])
            yield (
                f"{what} is {values[stray][0]:g} in {first_row(stray)}, far from its other values "
                f"({rest[0]:.4g} to {rest[-1]:.4g}), which can distort the whole fit. If that is a "
                "code or a slip, mark it as missing; if it is real, consider a logarithm."
            )

"""Columns that can be read, but that would spoil the answer: copies, stray values, gaps, codes."""

import re
from collections.abc import Callable, Hashable, Iterator

import numpy as np
import pandas as pd
from scipy.stats import contingency

from .._support import BiasWarning, WarningText, folded
from ._covariates import MANY_GAPS, Covariates, fingerprint
from ._limits import MOST_ARMS
from ._roles import two_values_of
from ._subjects import SubjectsT
from ._values import first_row, renamed_rows

# Values stray if they lie this many times the others' range from them, in at most this share of
# the rows. That catches an age of 999, and seldom the tail of an income.
_STRAY_GAP = 10
_STRAY_SHARE = 0.2
# Whole numbers with up to this many values may be codes. So few of an outcome most likely are.
_MOST_CODES = 10
_MOST_OUTCOME_CODES = 4
_NO_EVENT = re.compile(r"(n|no|non|none|not|false|absent|negative|control)\b")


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


def incomplete_confounders(
    covariates: Covariates, exposure: np.ndarray, name: str, weights: np.ndarray
) -> Iterator[str]:
    """A warning if gaps in the covariates may leave much confounding of the column `name`.

    The rows that lack a confounder are not adjusted for it. So the bias is about their share, times
    the bias with no adjustment. In standard errors the latter is at most about z, the strength of
    the covariate's association with the `exposure`, which comes from Pearson's chi-squared.
    """
    found = []
    for source in dict.fromkeys(c.source for c in covariates.columns if c.kind == "missing"):
        missing = covariates.missing(source)
        given = ~missing & (weights > 0)
        if given.sum() < 2:
            continue
        codes = covariates.codes(source)[given]
        codes = codes if codes.max() >= 0 else _bands(covariates.decoded(source).to_numpy()[given])
        _, counts = contingency.crosstab(codes, _bands(exposure[given]))
        expected = contingency.expected_freq(counts)
        freedom = np.prod(np.subtract(expected.shape, 1))
        z = np.sqrt(max(np.sum((counts - expected) ** 2 / expected) - 2 * freedom, 0))
        if (share := np.average(missing, weights=weights)) * z > 1:
            found.append(f"{source!r} ({share:.0%})")
    if found:
        more = f" and {len(found) - 4} more" if found[4:] else ""
        text = (
            f"{MANY_GAPS} {', '.join(found[:4])}{more}, on which {name!r} depends. "
            "An indicator does not adjust those rows for it, so the estimates may be biased by "
            "more than their intervals allow. Impute them: ask for imputations, such as 20."
        )
        yield WarningText(text, BiasWarning)


def _bands(values: np.ndarray) -> np.ndarray:
    """The values if they are few, or else the fifth that each is in."""
    if len(np.unique(values)) <= MOST_ARMS:
        return values
    return np.searchsorted(np.quantile(values, [0.2, 0.4, 0.6, 0.8]), values)


def _few_whole_numbers(values: np.ndarray, most: int) -> np.ndarray:
    """The distinct values, or none if they are more than the `most` or are not whole."""
    if np.any(values % 1 > 0):
        return np.zeros(0)
    distinct = pd.unique(values[~np.isnan(values)])
    return np.sort(distinct) if len(distinct) <= most else np.zeros(0)


def codes_as_quantities(*parts: Covariates) -> Iterator[str]:
    """A note on the numeric columns that may be codes of categories."""
    names = []
    for part in parts:
        for column, values in zip(part.columns, part.values.T, strict=True):
            if column.used and column.kind == "number":
                # What was imputed may lie between two codes.
                given = values[~part.missing(column.source)]
                names += [column.source] * (len(_few_whole_numbers(given, _MOST_CODES)) > 2)
    if names:
        more = f" and {len(names) - 6} more" if names[6:] else ""
        yield f"Taken as quantities: {', '.join(names[:6])}{more}. If codes, make them categorical."


def coded_outcome(
    outcome: np.ndarray, name: str, events: tuple[Hashable, ...] | None
) -> Iterator[str]:
    """A warning if its mean may be one of codes, or the risk of the wrong one of two `events`."""
    two_values = two_values_of(outcome)
    if events and _NO_EVENT.match(folded(events[1])) and not _NO_EVENT.match(folded(events[0])):
        yield (
            f"The risks are of {name} = {events[1]}, since that label comes second. For those of "
            f"{events[0]!r}, put it second in a categorical, or give the command "
            f"--outcome-reference {events[1]!r}."
        )
    elif two_values and two_values != (0, 1):
        low, high = two_values
        yield (
            f"The outcome {name!r} takes only the values {low:g} and {high:g}, which were "
            "analysed as numbers. For risks and their ratios, code it as 0 and 1."
        )
    elif len(values := _few_whole_numbers(outcome, _MOST_OUTCOME_CODES)) > 2:
        yield (
            f"The outcome {name!r} takes only the values {', '.join(f'{v:g}' for v in values)}, "
            "which were analysed as a quantity. If they are grades, make it an ordered "
            "categorical. If they are codes, make it 1 for the category of interest and 0 for the "
            "others, and leave it blank where it is not known."
        )


def screen(
    data: SubjectsT, others: dict[str, np.ndarray], row_of: Callable[[int], str] | None = None
) -> SubjectsT:
    """With what there is to say of its covariates, and of any `others` that may have strays.

    `row_of` names a subject's row, if the table had more.
    """
    covariates = data.covariates
    gaps = incomplete_confounders(covariates, data.treatment, data.arm_name, data.weights)
    strays = stray_values(covariates, others)
    warnings = [*(renamed_rows(text, row_of) if row_of else text for text in strays), *gaps]
    return data.annotated(codes_as_quantities(covariates), warnings)

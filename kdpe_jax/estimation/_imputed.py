"""The tables that a fit is made of: its own, or under `imputations` several completed copies."""

from collections.abc import Iterable, Sequence

from ..nuisance import drawn_donors
from ..tables import Subjects
from ._options import Options


def completed_tables(studies: Sequence[Subjects], options: Options) -> Iterable[list[Subjects]]:
    """For each imputation, every study's data. The `studies` differ only in their outcomes.

    The donors are drawn at once, and each table is made when it is needed.
    """
    if options.imputations is None:
        return [list(studies)]
    if not studies[0].gaps():
        note = "No covariate is missing, so nothing was imputed."
        return [[data.annotated([note]) for data in studies]]
    drawn = enumerate(list(drawn_donors(studies, options.imputations, options.seed)))
    return ([data.completed(donors).as_imputation(k) for data in studies] for k, donors in drawn)

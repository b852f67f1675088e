"""The tables that a fit is made of: its own, or under `imputations` several completed copies."""

from collections.abc import Iterator, Sequence

from ..nuisance import drawn_donors
from ..tables import Subjects
from ._options import Options


def completed_tables(studies: Sequence[Subjects], options: Options) -> Iterator[list[Subjects]]:
    """For each imputation, every study's data. The `studies` differ only in their outcomes."""
    if options.imputations is None:
        yield list(studies)
    elif not studies[0].gaps():
        note = "No covariate is missing, so nothing was imputed."
        yield [data.annotated([note]) for data in studies]
    else:
        for index, donors in enumerate(drawn_donors(studies, options.imputations, options.seed)):
            yield [data.completed(donors).as_imputation(index) for data in studies]

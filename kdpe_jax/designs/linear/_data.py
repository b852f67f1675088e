"""A partially linear model's table, and its program."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._support import array_module
from ...programs import Law, ReadyMade
from ...tables import Labels, NotEstimable, two_values_of


def residual_products(law: Law, *, variables: Sequence[str], on: Sequence[Hashable]) -> Any:
    """The `variables` are the outcome, the treatments' terms, and any instruments' terms.

    Each is regressed on the covariates (Robinson, 1988; Chernozhukov et al., 2018).
    """
    outcome = law[variables[0]]
    seen = ~np.isnan(outcome)
    where = None if seen.all() else seen
    residuals = [law[name] - law.regress(name, on, where=where).at() for name in variables]
    stacked = array_module(residuals).stack(residuals, axis=1)
    return law.mean(stacked[:, :, None] * stacked[:, None, :], where=where)


@dataclass(frozen=True, kw_only=True)
class Linear(ReadyMade):
    """Its `variables` are those of `residual_products`.

    Attributes:
        terms: The names of the treatments' variables.
        contrasts: For each, what it compares if it is a level's indicator.
    """

    terms: Sequence[str]
    contrasts: Sequence[str]

    @property
    def instruments(self) -> list[str]:
        return list(self.variable_names[1 + len(self.terms) :])

    def relabelled(self, labels: Labels) -> Self:
        def contrast(term: str, words: str) -> str:
            name = next(
                one
                for one in self.named("treatment")
                if term.partition("=")[0] == one.partition("=")[0]
            )
            return " against ".join(
                str(labels.level(name, one)) for one in words.split(" against ")
            )

        return dataclasses.replace(
            super().relabelled(labels),
            terms=list(map(labels.term, self.terms)),
            contrasts=list(map(contrast, self.terms, self.contrasts)),
        )

    @property
    def places(self) -> dict[str, np.ndarray]:
        """Those of the treatments' and of the instruments' variables."""
        treatments, instruments = np.split(np.arange(1, len(self.variables)), [len(self.terms)])
        return {"treatment": treatments, "instrument": instruments}

    def require_variation(self, where: str = "") -> None:
        rows = self.observed & (self.weights > 0)
        main_terms = self.inputs.matrix()[rows]
        # With about as many columns as rows, they would span anything.
        if 2 * main_terms.shape[1] > len(main_terms):
            main_terms = main_terms[:, :0]
        for role, places in self.places.items():
            spanned = _standardised(main_terms)
            for k in places:
                values = _standardised(self.variables[k, rows, None])
                left = values - spanned @ np.linalg.lstsq(spanned, values, rcond=1e-9)[0]
                if left.std() < 1e-6:
                    raise NotEstimable(
                        f"The {role} {self.variable_names[k]!r} is constant, or follows from the "
                        f"covariates and any other {role}s, in the rows{where} that have an "
                        "outcome. Leave it out, or the columns that it is made of."
                    )
                spanned = np.hstack([spanned, values])

    def level_counts(self) -> Iterator[tuple[str, int]]:
        """For each treatment and instrument that has levels, the rows of its rarest."""
        rows = self.observed & (self.weights > 0)
        for column in (*self.named("treatment"), *self.named("instrument")):
            is_own = [
                name == column or name.startswith(f"{column}=") for name in self.variable_names
            ]
            own = self.variables[is_own][:, rows]
            if all(map(two_values_of, own)):
                yield column, np.unique(own, axis=1, return_counts=True)[1].min()

    def function(self, law: Law) -> Any:
        return residual_products(law, variables=self.variable_names, on=self.inputs.sources)


def _standardised(columns: np.ndarray) -> np.ndarray:
    varies = np.ptp(columns, axis=0) > 0
    return varies * (columns - columns.mean(axis=0)) / np.where(varies, columns.std(axis=0), 1)

"""A sample survey's design, and the variance of a total under it.

The formulas and conventions are those of R's survey (Lumley, 2004), for the first stage of a
sample. A subgroup is a *domain*: its terms are 0 in the other rows, and the design stays whole.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

LONELY_RULES = {
    "adjust": "is compared with the mean of all units",
    "average": "is given the other strata's average variance",
    "certainty": "is taken as certain, and adds no variance",
}

_MOST_LEVERAGE = 3


class Survey(NamedTuple):
    """Its fields are part of the saved formats.

    Attributes:
        units: Each row's primary sampling unit, numbered from 0.
        strata: Each unit's stratum, numbered from 0.
        fractions: The share of each stratum's units that were sampled. It is 1 where replicate
            weights give the variance, for the strata's formula then has nothing to add.
        lonely: The rule for a stratum with one unit.
        factors: Rows by replicates, of which there may be none: each weight over the row's own.
        scales: Each replicate's multiplier in the variance.
        description: How the sample was drawn, in words.
        together: How far a unit's rows are treated alike: their arms' correlation, from 0 to 1.
    """

    units: np.ndarray
    strata: np.ndarray
    fractions: np.ndarray
    lonely: str
    factors: np.ndarray
    scales: np.ndarray
    description: str
    together: float = 1.0

    @property
    def sizes(self) -> np.ndarray:
        """How many units were sampled in each stratum."""
        return np.bincount(self.strata)

    @property
    def is_lonely(self) -> np.ndarray:
        return (self.sizes == 1) & (self.fractions < 1)

    @property
    def has_replicates(self) -> bool:
        return len(self.scales) > 0

    def of_rows(self, rows: np.ndarray) -> Self:
        """For terms that are 0 in all other rows."""
        return self._replace(units=self.units[rows], factors=self.factors[rows])

    def above(self, other: Self) -> Self:
        """Of two independent samples, with this one's rows first."""
        return self._replace(
            units=np.append(self.units, len(self.strata) + other.units),
            strata=np.append(self.strata, len(self.fractions) + other.strata),
            fractions=np.append(self.fractions, other.fractions),
            factors=1 + block_diag(self.factors - 1, other.factors - 1),
            scales=np.append(self.scales, other.scales),
        )

    def covariance(
        self, terms: np.ndarray, weights: np.ndarray, cells: np.ndarray, *, is_textbook: bool
    ) -> np.ndarray:
        """Of the sums of some `terms`, which are entries by rows and include the `weights`.

        `cells` number the groups of rows that have means of their own, such as the arms. Unless it
        `is_textbook`, it allows for units that hold much of the weight.
        """
        covariance = self._between_units(terms, 1 if is_textbook else self._leverages(weights))
        if self.has_replicates:
            covariance += self._between_replicates(terms, weights, cells)
        return covariance

    def _leverages(self, weights: np.ndarray) -> np.ndarray:
        """A heavy unit pulls a mean towards itself, and so hides its own deviation.

        The jackknife undoes that. Deleting a unit, and weighting up the rest of its stratum, leaves
        1 - n / (n - 1) (s - mean s) of the weight, where s are the units' shares.
        """
        shares = np.bincount(self.units, weights, len(self.strata)) / weights.sum()
        sizes = self.sizes[self.strata]
        excess = shares - np.bincount(self.strata, shares)[self.strata] / sizes
        return 1 / np.maximum(1 - sizes / np.maximum(sizes - 1, 1) * excess, 1 / _MOST_LEVERAGE)

    def _between_units(self, terms: np.ndarray, leverages: np.ndarray | int) -> np.ndarray:
        """sum_h (1 - f_h) n_h / (n_h - 1) sum_j (z_hj - mean_h z)^2.

        Here z_hj is the total of unit j of the n_h in stratum h, and f_h the sampled fraction.
        """
        sizes = self.sizes
        is_lonely = self.is_lonely
        totals, means = self._totals(terms)
        scales = (1 - self.fractions) * sizes / np.maximum(sizes - 1, 1)
        inflation = 1
        if is_lonely.any() and self.lonely != "certainty":
            # Each entry's domain: the strata in which it has more than rounding error.
            reach = np.array([np.bincount(self.strata, row) for row in np.abs(totals)])
            present = reach > 1e-9 * reach.max(axis=1, keepdims=True)
            if self.lonely == "adjust":
                grand_means = totals.sum(axis=1) / np.maximum(present @ sizes, 1)
                means = np.where(is_lonely & present, grand_means[:, None], means)
            else:
                usable = np.maximum(np.sum(present & ~is_lonely, axis=1), 1)
                inflation = np.sqrt(present.sum(axis=1) / usable)[:, None]
        deviations = inflation * leverages * (totals - means[:, self.strata])
        return deviations * scales[self.strata] @ deviations.T

    def _between_replicates(
        self, terms: np.ndarray, weights: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """sum_r s_r (d_r - mean d)^2, where d_r is how far replicate r moves the estimate.

        To first order d_r is the sum of each term times its factor. Here a cell's mean is taken
        again under the replicate's own total, as is that cell's share of the whole. That agrees to
        first order, and is exact for a mean within a cell.
        """
        moves = np.zeros((len(terms), len(self.scales)))
        whole = weights @ self.factors / weights.sum()
        for cell in np.unique(cells[weights > 0]):
            rows = cells == cell
            own = terms[:, rows]
            growth = weights[rows] @ self.factors[rows] / weights[rows].sum()
            total = own.sum(axis=1, keepdims=True)
            is_kept = growth > 0
            moves[:, is_kept] += (own @ self.factors[rows])[:, is_kept] / growth[is_kept] - total
            moves += total * (growth / np.where(whole > 0, whole, 1) - 1)
        deviations = moves - moves.mean(axis=1, keepdims=True)
        return deviations * self.scales @ deviations.T

    def freedom(self, weights: np.ndarray) -> int:
        """Units less strata among the rows of weight above 0, or the replicates' rank less 1."""
        counted = weights > 0
        if self.has_replicates:
            replicates = weights[counted, None] * self.factors[counted]
            squares = np.linalg.eigvalsh(replicates.T @ replicates)
            return max(int(np.sum(squares > 1e-10 * squares[-1])) - 1, 1)
        units = np.unique(self.units[counted])
        return max(len(units) - len(np.unique(self.strata[units])), 1)

    def counterfactual(self, terms: np.ndarray) -> np.ndarray:
        """Independent terms for the variance that a finite population removes from these.

        Even a census sees only one of each person's outcomes (Abadie et al., 2020). That noise is
        by unit as far as treatment is, and otherwise by row (Abadie et al., 2023).
        """
        of_row = self.strata[self.units]
        is_replicated = np.bincount(of_row, (self.factors != 1).any(axis=1), len(self.sizes)) > 0
        removed = np.where(is_replicated, 0, self.fractions)
        if not removed.any():
            return terms[:, :0]
        sizes = self.sizes
        totals, means = self._totals(terms)
        deviations = totals - (means * (sizes > 1))[:, self.strata]
        of_units = self.together * removed * sizes / np.maximum(sizes - 1, 1)
        of_rows = (1 - self.together) * removed
        return np.hstack(
            [deviations * np.sqrt(of_units)[self.strata], terms * np.sqrt(of_rows)[of_row]]
        )

    def _totals(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By unit, and their means by stratum."""
        totals = np.array([np.bincount(self.units, row, len(self.strata)) for row in terms])
        return totals, np.array([np.bincount(self.strata, row) for row in totals]) / self.sizes

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """Each row's factor in one draw of the rescaled bootstrap (Rao, Wu and Yue, 1992).

        A stratum draws n - 1 of its n units. One that is drawn m times has the factor
        1 + sqrt(1 - f) (m n / (n - 1) - 1). A lonely unit that is adjusted has 0 or 2.
        """
        sizes = self.sizes
        starts = np.cumsum(sizes) - sizes
        of_draw = np.repeat(np.arange(len(sizes)), sizes - 1)
        drawn = np.argsort(self.strata, kind="stable")[
            starts[of_draw] + rng.integers(sizes[of_draw])
        ]
        counts = np.bincount(drawn, minlength=len(self.strata))
        changes = counts * (sizes / np.maximum(sizes - 1, 1))[self.strata] - 1
        is_alone = (sizes == 1)[self.strata]
        changes[is_alone] = rng.choice([-1, 1], is_alone.sum()) * (self.lonely == "adjust")
        if self.lonely == "average":
            changes *= np.sqrt(len(sizes) / max(np.sum(~self.is_lonely), 1))
        return (1 + np.sqrt(1 - self.fractions)[self.strata] * changes).clip(0)[self.units]

"""A continuous treatment's atoms and bounds, and the doses of its curve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._defaults import Defaults
from ..._support import array_module, tally
from ...tables import Covariates

# A dose that this share of people have, and this many, is an atom.
_ATOM_SHARE = 0.05
_ATOM_PEOPLE = 10
_MOST_ATOMS = 5
_MOST_BINS = 30


class Bound(NamedTuple):
    """A covariate, or minus one, that many people's doses equal and nobody's passes."""

    name: str
    values: np.ndarray
    side: int  # -1 for a floor, 1 for a ceiling.

    def beyond(self, doses: np.ndarray) -> np.ndarray:
        """How far past it each dose is, with 0 for one that is on it but for rounding."""
        return np.where(
            np.isclose(doses, self.values, rtol=1e-9, atol=0), 0, self.side * (doses - self.values)
        )


def atoms_of(doses: np.ndarray) -> np.ndarray:
    values, counts = np.unique(doses, return_counts=True)
    most = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
    return np.sort(values[most[counts[most] >= max(_ATOM_SHARE * len(doses), _ATOM_PEOPLE)]])


def bounds_of(doses: np.ndarray, history: Covariates) -> Iterator[Bound]:
    """The covariates that bound the dose, as a smoker can cut down by no more than they smoke."""
    for j in history.used:
        for sign, prefix in ((1, ""), (-1, "minus ")):
            values = sign * history.values[:, j]
            on = np.isclose(doses, values, rtol=1e-9, atol=0)
            if on.sum() < max(_ATOM_SHARE * len(doses), _ATOM_PEOPLE) or np.ptp(doses[on]) == 0:
                continue
            for side in (-1, 1):
                if np.all(on | (side * (doses - values) < 0)):
                    yield Bound(prefix + history.columns[j].name, values, side)
                    break


def marks_of(name: str, doses: np.ndarray, history: Covariates) -> dict[str, np.ndarray]:
    """Columns that say which `doses` are on an atom or a bound. Their first row is the observed."""
    marks = {f"{name} is {atom:g}": doses == atom for atom in atoms_of(doses[0])}
    for bound in bounds_of(doses[0], history):
        marks[f"{name} is {bound.name}"] = bound.beyond(doses) >= 0
    return marks


def knots_of(doses: np.ndarray, defaults: Defaults) -> np.ndarray:
    """Four quantiles: of the doses or, where atoms tie those, of their distinct values."""
    xp = array_module(doses)
    shares = np.array(defaults.dose_knots)
    knots = xp.nanquantile(doses, shares)
    distinct, counts = tally(doses, ~xp.isnan(doses))
    of_distinct = xp.nanquantile(xp.where(counts > 0, distinct, np.nan), shares)
    return xp.where((xp.diff(knots) > 0).all(), knots, of_distinct)


def paired_doses(
    doses: np.ndarray, weights: np.ndarray, ranks: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Strata by people: for each person, a random dose from each equal part of the doses' law.

    A mean over these pairs is one over people and doses drawn independently. The draws go by
    the people's `ranks`.
    """
    people = len(doses)
    places = [(rng.permutation(people)[ranks] + 0.5) / people for _ in range(strata_for(people))]
    return doses_at(np.array(places), doses, weights)


def strata_for(people: int) -> int:
    return 8 if people <= 5000 else 4


def doses_at(places: np.ndarray, doses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The quantiles at these `places` within each stratum, which are between 0 and 1."""
    xp = array_module(doses, weights)
    order = xp.argsort(doses)
    total = xp.cumsum(weights[order])
    shares = (np.arange(len(places))[:, None] + places) / len(places)
    return doses[order][xp.searchsorted(total, total[-1] * shares)]


def dose_weights(doses: np.ndarray, pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For the `doses` and then the `pairs`: the density of the first over that of the second.

    The pairs were drawn from everyone's doses, and the `weights` pick a subgroup. The densities
    are histograms on quantiles of the subgroup's doses, which are closer in the tails. Each atom
    has a bin of its own.
    """
    own = doses[weights > 0]
    atoms = atoms_of(own)
    count = min(len(own) // 10 + 1, _MOST_BINS)
    shares = np.sin(np.pi / 2 * np.arange(count) / count) ** 2
    starts = np.append(np.quantile(own, shares, method="lower"), atoms)
    edges = np.union1d(starts, np.nextafter(np.append(atoms, own.max()), np.inf))
    bins = np.searchsorted(edges, np.vstack([doses, pairs]), side="right")
    received, *paired = (np.bincount(row, weights, len(edges) + 1) for row in bins)
    mean = np.mean(paired, axis=0)
    return (received / np.where(mean > 0, mean, np.inf))[bins]


def share_near(doses: np.ndarray, among: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The share of `among` near each dose: within a twentieth of the usual range `seen`."""
    reach = (np.ptp(np.quantile(seen, [0.025, 0.975])) or np.ptp(seen)) / 20
    ordered = np.sort(among, axis=None)
    ends = np.searchsorted(ordered, doses + reach, side="right")
    return (ends - np.searchsorted(ordered, doses - reach)) / len(ordered)

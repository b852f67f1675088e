"""A continuous treatment's atoms and bounds, and the doses of its curve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._defaults import Defaults
from ...tables import Covariates

# A dose that this share of people have, and this many, is an atom.
_ATOM_SHARE = 0.05
_ATOM_PEOPLE = 10
_MOST_ATOMS = 5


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
    knots = np.quantile(doses, defaults.dose_knots)
    if np.all(np.diff(knots) > 0):
        return knots
    return np.quantile(np.unique(doses), defaults.dose_knots)


def paired_doses(doses: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Strata by people: for each person, a random dose from each equal part of the doses' law.

    A mean over these pairs is one over people and doses drawn independently.
    """
    people = len(doses)
    order = np.argsort(doses, kind="stable")
    strata = 8 if people <= 5000 else 4
    total = np.cumsum(weights[order])
    shares = [(k + (rng.permutation(people) + 0.5) / people) / strata for k in range(strata)]
    return doses[order][np.searchsorted(total, total[-1] * np.array(shares))]

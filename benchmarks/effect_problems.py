"""The problems for conditional effects: a table, and new rows with known effects."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import laws, problems
from . import laws_of_effects as varying
from . import laws_set_aside as aside
from .laws import Law, Rng

_NEW_ROWS = 2000
_POPULATION = 50_000
_Laws = dict[Callable[[Rng, int], Law], int]
_CHOSEN_ON: _Laws = {
    varying.corner: 2000,
    varying.nie_d: 1000,
    varying.faint: 1500,
    varying.responders: 3000,
    varying.diffuse: 1000,
    laws.nie_a: 1000,
    laws.nie_c: 500,
    laws.trial: 400,
    laws.prognosis: 500,
    laws.costs: 1000,
    laws.scarce: 1500,
    laws.network: 2000,
    laws.frailty: 2000,
    laws.futile: 1500,
    laws.cliff: 1500,
    laws.curved: 1000,
    laws.hundred: 500,
}
_SET_ASIDE: _Laws = {
    varying.tutoring: 2000,
    varying.stents: 3000,
    varying.coupons: 2000,
    varying.crossing: 1000,
    varying.genes: 1500,
    varying.dosing: 1500,
    aside.clinic: 200,
    aside.contraindicated: 1200,
    aside.wages: 1200,
    aside.protocol: 2000,
}
_LAWS = {law.__name__: (law, rows) for law, rows in (_CHOSEN_ON | _SET_ASIDE).items()}
# A public problem's first part was chosen on.
GROUPS = {
    "set-aside": [*(law.__name__ for law in _SET_ASIDE), "IHDP", "ACIC 2016"],
    "chosen-on": [*(law.__name__ for law in _CHOSEN_ON), "IHDP, first", "ACIC 2016, first"],
}


class People(NamedTuple):
    """Their covariates, and their true mean outcomes in each arm."""

    rows: pd.DataFrame
    untreated: np.ndarray
    treated: np.ndarray

    @property
    def effect(self) -> np.ndarray:
        return self.treated - self.untreated

    def some(self, chosen: np.ndarray) -> "People":
        return People(self.rows.loc[chosen], self.untreated[chosen], self.treated[chosen])

    def value(self, treats: np.ndarray, cost: float) -> float:
        return float(np.mean(self.untreated + treats * (self.effect - cost)))


class Drawn(NamedTuple):
    """A `table` with the columns a and y, some `new` rows, and the `population` of both."""

    table: pd.DataFrame
    new: People
    population: People


def draw(name: str, index: int, folder: Path, *, is_flat: bool = False) -> Drawn:
    """If it `is_flat` the treatment does nothing. A public table keeps a fifth as its new rows."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), index, 30])
    if name in _LAWS:
        source, rows = _LAWS[name]
        law = source(rng, _POPULATION)
        untreated = law.untreated
        treated = untreated if is_flat else law.treated
        a = rng.binomial(1, law.propensity)
        y = law.noise(rng, np.where(a, treated, untreated))
        table = pd.DataFrame(law.x).rename(columns=str).assign(a=a, y=y)
        is_seen = np.arange(_POPULATION) < rows
        is_new = np.arange(_POPULATION) >= _POPULATION - _NEW_ROWS
    else:
        table, untreated, treated = _public(name, index, folder)
        is_new = rng.permutation(len(table)) % 5 == 0
        is_seen = ~is_new
    population = People(table.drop(columns=["a", "y"]), untreated, treated)
    return Drawn(table.loc[is_seen].reset_index(drop=True), population.some(is_new), population)


def _public(name: str, index: int, folder: Path) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    is_first = name.endswith("first")
    if name.startswith("IHDP"):
        run = index + (1 if is_first else 21)
        rows = pd.read_csv(folder / "ihdp.csv.gz").query(f"replicate == {run}")
        table = rows.filter(regex=r"^x\d").assign(a=rows["t"], y=rows["y"])
        return table, rows["mu0"].to_numpy(), rows["mu1"].to_numpy()
    # Steps of 19 spread a few runs over the 77 settings.
    contest = "acic2016-first" if is_first else "acic2016"
    table, _, law, *_ = problems.replicate(contest, 19 * index % 77, folder)
    assert law is not None
    # A level of a few rows might fall among the new ones alone.
    return pd.get_dummies(table, dtype=float), law.untreated, law.treated

"""What a study needs of a data-generating process."""

import abc
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.extend.core import Literal
from jaxtyping import PRNGKeyArray, PyTree

from ..._support import require_count, require_unforked
from ...inference import (
    ATE,
    AbstractContrast,
    Estimand,
    OddsRatio,
    RiskRatio,
    label,
    require_estimand,
)
from ...tables import Outcomes, Subjects
from ..kinds import Kind

# Enough for a pilot to show every level, cause and kind of gap that a study could learn about.
PILOT_ROWS = 4096

# From a key and a number of rows, in pure JAX: a `Sample` for one treatment, and else columns.
Drawer = Callable[[PRNGKeyArray, int], PyTree]


class Outline(NamedTuple):
    """What all samples of a study of one treatment have in common. `names` are the covariates'."""

    levels: tuple[Hashable, ...]
    names: tuple[str, ...]
    is_binary: bool
    is_complete: bool = True

    def usual_estimands(self) -> list[Estimand]:
        kinds = [ATE, RiskRatio, OddsRatio] if self.is_binary else [ATE]
        return [kind(treated=level) for level in compared(self.levels) for kind in kinds]


def compared(levels: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """Those to compare with the first. A contrast of two need not name them."""
    return (None,) if len(levels) == 2 else levels[1:]


class Truth(NamedTuple):
    """A study's estimands by label, their true values, and the levels that they may compare.

    `pairs` has each contrast's treated and control levels.
    """

    estimands: dict[str, Estimand]
    values: dict[str, float]
    levels: tuple[Hashable, ...]
    pairs: dict[str, tuple[Hashable, Hashable]]

    @classmethod
    def at(cls, law: Any, estimands: dict[str, Estimand], levels: Iterable[Hashable]) -> "Truth":
        values = {name: one_number(name, estimand(law)) for name, estimand in estimands.items()}
        pairs = {k: e.arms(law) for k, e in estimands.items() if isinstance(e, AbstractContrast)}
        return cls(estimands, values, tuple(levels), pairs)


@dataclass(frozen=True, eq=False)
class Pilot:
    """A large sample as its design reads it, from which a compiled study takes its structure."""

    kind: Kind
    roles: Mapping[str, Any]
    data: Any


class AbstractProcess(abc.ABC):
    """Each also has a `name`, and `roles`: the arguments of its design's fit, beside a `table`."""

    @property
    @abc.abstractmethod
    def _kind(self) -> Kind: ...

    @abc.abstractmethod
    def _table(self, n: int, seed: int, replicate: int) -> pd.DataFrame: ...

    @abc.abstractmethod
    def _truth(self, estimands: dict[str, Estimand] | None) -> Truth:
        """Of these estimands, or the usual ones. Call it inside `jax.enable_x64`."""

    def _as_read(self, truth: Truth, n: int) -> Truth:
        """With whatever only reading a sample of `n` rows can tell."""
        return truth

    @property
    def _drawer(self) -> Drawer | None:
        """None if it draws on the host. A sample's rows are the first of any larger one's."""
        return None

    @property
    def _policy_rules(self) -> tuple:
        """For the drawn columns: each policy's rule in each period, the reference's first."""
        return ()

    def table(self, n: int, *, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
        """One replicate of `simulate`."""
        require_unforked()
        require_count("n", n, least=1)
        require_count("seed", seed, least=0)
        require_count("replicate", replicate, least=0)
        self._check()
        return self._table(int(n), int(seed), int(replicate))

    def _check(self) -> None:  # noqa: B027
        """Raise if its functions cannot be right."""

    def truth(self, estimand: Estimand) -> float:
        """The true value."""
        require_unforked()
        require_estimand(estimand)
        with jax.enable_x64(True):
            (value,) = self._truth({label(estimand): estimand}).values.values()
        return value

    def _probe(self, n: int, seed: int) -> list[Any]:
        """Numbers from the first replicate, by which a folder tells two processes apart."""
        numbers = self.table(n, seed=seed).select_dtypes("number").fillna(0).to_numpy()
        return [np.mean(np.square(numbers))]

    def _pilot_table(self, n: int) -> pd.DataFrame:
        return self.table(PILOT_ROWS)

    def _pilot(self, n: int = 0) -> Pilot:
        """For samples of `n` rows, on which only a generator's columns may depend."""
        return _pilot_of(_ByIdentity(self), 0 if self._drawer else n)

    def _outline(self, n: int) -> Outline:
        data: Outcomes = self._pilot(n).data
        return Outline(data.levels, used_names(data), data.binary, data.is_complete)


def used_names(data: Subjects) -> tuple[str, ...]:
    return tuple(column.name for column in data.covariates.columns if column.used) or ("none",)


class _ByIdentity:
    """A process may hold arrays, which have no hash."""

    def __init__(self, process: Any) -> None:
        self.process = process

    def __hash__(self) -> int:
        return id(self.process)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.process is self.process


@functools.lru_cache(maxsize=32)
def _pilot_of(key: _ByIdentity, n: int) -> Pilot:
    """It is kept, since a compiled program is found again by its pilot."""
    process = key.process
    table = process._pilot_table(n)
    return Pilot(process._kind, process.roles, process._kind.read(table, process.roles, None))


def require_repeatable(name: str, function: Callable[[Any], Any], uniforms: np.ndarray) -> None:
    """A number that NumPy draws while a `function` is traced would be every row's."""

    def constants() -> list[Any]:
        traced = jax.make_jaxpr(lambda given: function(given))(uniforms)
        inputs = [*traced.jaxpr.outvars, *(one for step in traced.eqns for one in step.invars)]
        return [*traced.consts, *(one.val for one in inputs if isinstance(one, Literal))]

    with jax.enable_x64(True):
        first = constants()
        second = constants()
    if not all(map(functools.partial(np.array_equal, equal_nan=True), first, second)):
        raise ValueError(
            f"A function of {name} draws random numbers of its own, which all rows would share. "
            "Make them from the uniform numbers, as jax.scipy.special.ndtri makes a normal one, "
            "or use kdpe.dgps.Function."
        )


def by_label(estimands: Iterable[Estimand]) -> dict[str, Estimand]:
    return {label(estimand): estimand for estimand in estimands}


def one_number(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"In a study each estimand must be one finite number; {name} is {value}.")
    return float(array.reshape(()))

"""The arguments that every design's entry point takes, checked."""

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from .._defaults import Defaults
from .._support import require_count, require_unforked
from ..flow import AbstractKernel, AbstractRule, ScoreBelow, SolveOptions
from ..inference import read_weights
from ..nuisance import require_jobs
from ..tables import MOST_RANK, Sampling, require_within
from ._bandwidth import asks_for_tuning

_MOST_IMPUTATIONS = 1000
_EFFORTS = "quick", "default"


@dataclass(frozen=True, kw_only=True)
class Options(Sampling):
    """`kdpe.fit` documents each."""

    imputations: int | None = None
    labels: Any = None
    effort: str = "default"
    folds: Any = 5
    repeats: int = 1
    bandwidth: object = None
    kernel: AbstractKernel | None = None
    kernel_weights: Mapping[str, Any] | None = None
    rank: int | None = None
    stop: AbstractRule | float | None = None
    max_steps: int = 256
    seed: int = 0
    n_jobs: int | None = None
    progress: bool = True
    defaults: Defaults = field(default_factory=Defaults)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From all of an entry point's arguments, by name."""
        return cls(
            **{one.name: arguments[one.name] for one in fields(cls) if one.name in arguments}
        )

    def __post_init__(self) -> None:
        require_unforked()
        super().__post_init__()
        if self.imputations is not None:
            require_count("imputations", self.imputations, 2)
            require_within(self.imputations, _MOST_IMPUTATIONS, "imputations", "Ask for fewer.")
        if not isinstance(self.effort, str) or self.effort not in _EFFORTS:
            raise ValueError(f"effort must be 'quick' or 'default'; got {self.effort!r}.")
        require_count("folds", self.folds if self.deals_folds else 1, 1)
        require_count("repeats", self.repeats, 1)
        require_count("seed", self.seed, 0)
        require_count("max_steps", self.max_steps, 1)
        require_jobs(self.n_jobs)
        refuse_both("kernel", self.kernel, "bandwidth", self.bandwidth)
        if not isinstance(self.kernel, AbstractKernel | None):
            raise TypeError(
                f"kernel must be a kernel such as kdpe.flow.Gaussian(2.0); got {self.kernel!r}."
            )
        if self.rank is not None:
            require_count("rank", self.rank, 1)
            require_within(self.rank, MOST_RANK, "features", "Lower rank.")
        read_weights(self.kernel_weights)
        _rule(self.stop, self.defaults)

    @property
    def is_quick(self) -> bool:
        return self.effort == "quick"

    @property
    def has_default_flow(self) -> bool:
        given = self.bandwidth, self.kernel, self.kernel_weights, self.stop
        return all(option is None for option in given)

    @property
    def tunes(self) -> bool:
        return asks_for_tuning(self.bandwidth)

    @property
    def deals_folds(self) -> bool:
        return isinstance(self.folds, numbers.Number | None)

    @property
    def roles(self) -> dict[str, Hashable]:
        """The columns that these options name."""
        return self.survey_roles | ({"folds": self.folds} if isinstance(self.folds, str) else {})

    @property
    def for_solve(self) -> SolveOptions:
        return {"stop": _rule(self.stop, self.defaults), "max_steps": int(self.max_steps)}


def refuse_both(first: str, one: object, second: str, other: object) -> None:
    if one is not None and other is not None:
        raise ValueError(
            f"Both {first} and {second} were given, and one would be ignored. Pass one."
        )


def _rule(stop: object, defaults: Defaults) -> AbstractRule:
    if stop is None:
        return ScoreBelow(_numerator=defaults.score_threshold)
    if isinstance(stop, AbstractRule):
        return stop
    if isinstance(stop, numbers.Real) and not isinstance(stop, bool) and float(stop) >= 0:
        return ScoreBelow(np.asarray(stop, float))
    raise ValueError(f"stop must be a score of 0 or more, or a rule from kdpe.flow; got {stop!r}.")

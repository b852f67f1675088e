"""An estimator in plain Python."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, final

import numpy as np
import pandas as pd

from ...estimation import Estimate
from ...inference import Estimand, label


@final
@dataclass(frozen=True)
class Function:
    """An estimator in plain Python. It gets each replicate's table, on the host, in processes.

    An exception counts as a failed replicate of this method. NumPy's global generator is seeded
    for each replicate. Seed any other yourself, or a study will not repeat.

    Args:
        name: Its label.
        estimator: Takes a pandas table, and returns a value and its standard error. A ratio's are
            on the ratio's own scale, and its Wald interval is made on the log scale. For another
            95% interval, it returns the two ends as well, or an `Estimate`.
        estimands: Those of the study that it estimates, or their labels. For two, it returns
            `[value1, value2], [se1, se2]`. Default: the study's first.

    Examples:
        >>> def difference(table):
        ...     arms = table.groupby("a")["y"]
        ...     return arms.mean().diff().iloc[-1], (arms.sem() ** 2).sum() ** 0.5
        >>> methods = [baselines.Function("crude", difference)]
        >>> study = kdpe.simulate(kdpe.dgps.DGP1(), n=100, replicates=4, methods=methods, jobs=1)
        >>> study.summary()[["method", "estimand", "failed"]].values.tolist()
        [['crude', 'ATE', 0]]
    """

    name: str
    estimator: Callable[[pd.DataFrame], Any]
    _: KW_ONLY
    estimands: Sequence[Estimand | str] | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name and callable(self.estimator)):
            raise TypeError('Give a name and then a function, as in Function("mine", estimator).')
        if self.estimands is not None and not isinstance(self.estimands, list | tuple):
            object.__setattr__(self, "estimands", [self.estimands])

    def _places(self, estimands: dict[str, Estimand]) -> list[int]:
        """The positions of its own among a study's."""
        places = []
        for own in self.estimands or list(estimands)[:1]:
            same = [k for k, pair in enumerate(estimands.items()) if own in pair]
            if not same:
                raise ValueError(
                    f"{self.name!r} estimates {own if isinstance(own, str) else label(own)}, but "
                    f"the study's estimands are {list(estimands)}."
                )
            places.append(same[0])
        return places

    def _answer(self, table: pd.DataFrame, count: int) -> tuple[np.ndarray, bool]:
        """`count` values, standard errors and any intervals' ends, and whether it converged."""
        answer = self.estimator(table.copy())
        converged = True
        if isinstance(answer, Estimate):
            converged = answer.converged
            answer = answer.value, answer.se, *answer.ci
        if not (isinstance(answer, tuple | list) and len(answer) in (2, 4)):
            raise TypeError(
                f"It must return (value, se) or (value, se, low, high); got {answer!r:.60}."
            )
        if any(isinstance(part, tuple) for part in answer):
            raise TypeError(
                "It must return a list of the values and then a list of their errors, and not a "
                f"pair for each estimand; got {answer!r:.60}."
            )
        parts = [np.asarray(part, float).ravel() for part in answer]
        if (sizes := set(map(len, parts))) != {count}:
            raise ValueError(
                f"It gave {max(sizes - {count})} numbers for {count} of the estimands. Name those "
                "that it estimates in its own estimands=."
            )
        value, se, low, high = [*parts, *np.full((4 - len(parts), count), np.nan)]
        if not np.isfinite(value).any() or np.any(se < 0) or np.any(low > high):
            raise ValueError("It gave no finite value, a negative error, or ends out of order.")
        return np.array([value, se, low, high]), converged

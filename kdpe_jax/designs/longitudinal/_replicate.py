"""The samples of a simulation study: each one's initial fit, then all their flows at once."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ...estimation import Answer, Options, check_bandwidth, padded_weights, recipe_for
from ...inference import Estimand, KernelWeights, run_batch
from ...nuisance import Predictions
from ...tables import Columns
from ._comparators import answers_of
from ._data import History
from ._layout import Roles
from ._learners import Learners
from ._links import RANK, Links
from ._read import Request, read_history
from ._repeat import LongitudinalRepeat
from ._sequences import Sequences


class Replicate(NamedTuple):
    data: History
    predictions: Predictions

    @classmethod
    def learned(
        cls,
        table: pd.DataFrame,
        roles: Roles,
        policies: Mapping[Any, Any],
        memory: int | None,
        learners: Learners,
        rng: np.random.Generator,
    ) -> "Replicate":
        data = read_history(Columns(table), roles, Request(policies, {}, memory=memory))[1]
        return cls(data, learners.predict(data, rng))


def by_flow(
    samples: Sequence[Replicate], options: Options, kernel: KernelWeights, estimands: list[Estimand]
) -> list[list[Answer]]:
    """Each sample's answers. Call it inside `computing()`."""
    options = dataclasses.replace(options, rank=options.rank or RANK)
    parts = []
    for data, _ in samples:
        recipe = recipe_for(data, options, check_bandwidth(options.bandwidth, data), kernel)
        parts.append((recipe, Links(data, recipe, compact=False)))
    chains = [
        regressions(predictions, padded_weights(data.weights))
        for (data, predictions), (_, regressions) in zip(samples, parts, strict=True)
    ]
    found = []
    for sample, (recipe, regressions), ends in zip(
        samples, parts, run_batch(chains, options.for_solve), strict=True
    ):
        solutions = {name: jax.device_put(end.solution) for name, end in ends.items()}
        repeat = LongitudinalRepeat(*sample, recipe, solutions, regressions)
        each = map(repeat.evaluate, estimands)
        found.append([Answer(e.value, e.contributions, e.allowance, e.converged) for e in each])
    return found


def by_comparator(
    sample: Replicate, name: str, clip: float, estimands: list[Estimand]
) -> list[Answer]:
    return answers_of(name, Sequences(*sample), estimands, clip)

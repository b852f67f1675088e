"""The samples of a simulation study: each one's initial fit, then all their flows at once."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ..._defaults import Defaults
from ...estimation import (
    Answer,
    CrossFitEstimator,
    EarlierFormulas,
    Options,
    Recipe,
    answers,
    check_bandwidth,
    recipe_for,
)
from ...inference import Estimand, read_weights, run_batch
from ...nuisance import Predictions
from ...problems import Kernel
from ...tables import Columns
from ._data import History
from ._design import LongitudinalDesign
from ._layout import Roles
from ._learners import Learners
from ._read import Request, read_history


class Replicate(NamedTuple):
    """`release` is that of a study folder from an earlier one."""

    data: History
    predictions: Predictions
    release: EarlierFormulas | None = None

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

    def design(self, recipe: Recipe) -> LongitudinalDesign:
        return LongitudinalDesign(
            self.data, self.predictions, recipe._replace(release=self.release)
        )


def by_flow(
    samples: Sequence[Replicate], options: Options, estimands: list[Estimand]
) -> list[list[Answer]]:
    """Each sample's answers. Call it inside `computing()`."""
    options = dataclasses.replace(options, rank=options.rank or options.defaults.regression_rank)
    weights = read_weights(options.kernel_weights)
    designs = []
    for sample in samples:
        bandwidth = check_bandwidth(options.bandwidth, sample.data, options.defaults)
        recipe = recipe_for(sample.data, options, bandwidth=bandwidth, weights=weights)
        kernel = dataclasses.replace(recipe.kernel, pads_to_subjects=True)
        designs.append(sample.design(recipe._replace(kernel=kernel)))
    problems = [design.problem() for design in designs]
    ends = run_batch([problem.regressions for problem in problems], options.for_solve)

    found = []
    for design, problem, end in zip(designs, problems, ends, strict=True):
        solutions = {name: jax.device_put(one.solution) for name, one in end.items()}
        repeat = CrossFitEstimator(design, problem=problem, solutions=solutions)
        each = map(repeat.evaluate, estimands)
        found.append([Answer(one.value.item(), one.terms, one.converged) for one in each])
    return found


def by_comparator(
    sample: Replicate, method: str, clip: float, estimands: list[Estimand]
) -> list[Answer]:
    design = sample.design(Recipe(Kernel({}, None), options={}, defaults=Defaults()))
    model = design.model(clip=clip)
    return [answers(method, one, [design], [model], clip=clip)[0] for one in estimands]

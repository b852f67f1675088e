"""The entry point for a parameter of one's own."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..._support import announce
from ...estimation import Options, Prepared
from ...flow import AbstractKernel, AbstractRule
from ...programs import Law, Learners, Programmed, read_program
from ...results import fitted
from ...tables import Columns, coded_outcome
from ._result import ParameterFit


def fit_parameter(
    table: object,
    parameter: Callable[[Law], Any],
    *,
    weights: Hashable = None,
    cluster: Hashable = None,
    strata: Hashable = None,
    fpc: Any = None,
    lonely_psu: str | None = None,
    replicate_weights: Iterable[Hashable] | None = None,
    replicate_method: str | None = None,
    replicate_scale: Any = None,
    fay_rho: float | None = None,
    imputations: int | None = None,
    labels: Any = None,
    outcome_learner: object = None,
    treatment_learner: object = None,
    effort: str = "default",
    folds: Any = 5,
    repeats: int = 1,
    bandwidth: object = None,
    kernel: AbstractKernel | None = None,
    kernel_weights: Mapping[str, float] | None = None,
    rank: int | None = None,
    stop: AbstractRule | float | None = None,
    max_steps: int = 256,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> ParameterFit:
    """Debias any smooth function of regressions and means, with no influence function to derive.

    The arguments that are not listed here are as in `kdpe.fit`.

    Args:
        parameter: A function of a `Law`, which returns a number, an array, or a mapping from names
            to those. It is run many times, so it must do the same each time.
        outcome_learner: A scikit-learn estimator, or a list of them to stack, for each regression
            that names no learner. Default: a Super Learner.
        treatment_learner: The same for the weights: of each column that a query sets, and of
            whether a row is among a regression's, given the regression's other columns.
        rank: Default: 32 for up to 16 encoded columns, and otherwise as in `kdpe.fit`.

    Examples:
        >>> def ate(law):
        ...     outcome = law.regress("y", on=["a", "x1"])
        ...     return law.mean(outcome.at(a=1) - outcome.at(a=0))
        >>> round(kdpe.fit_parameter(table, ate, **glm).estimate().value, 2)
        0.18
    """
    options = Options.among(locals())
    columns = Columns(table)
    roles = {"weights": weights, "cluster": cluster} | options.roles
    data = read_program(columns, parameter, roles)
    data = data.annotated(_responses(data), _codes(data))
    learners = Learners(outcome_learner=outcome_learner, treatment_learner=treatment_learner)
    result = fitted(ParameterFit, lambda *_: Prepared(columns, data, learners), columns, options)
    announce(_unused(learners, result))
    return result


def _named_responses(data: Programmed) -> dict[str, np.ndarray]:
    names = filter(None, (outline.column for outline in data.outlines))
    return {name: data.live().table.response(name) for name in names}


def _responses(data: Programmed) -> Iterator[str]:
    for name, (zero, one) in data.live().table.events.items():
        if (zero, one) != (False, True):
            yield f"{name!r} counts as 1 where it is {one!r}, and as 0 where it is {zero!r}."
    for name, values in _named_responses(data).items():
        if count := np.isnan(values).sum():
            yield f"{name!r} is missing in {count:,} rows, which are taken as missing at random."


def _codes(data: Programmed) -> Iterator[str]:
    for name, values in _named_responses(data).items():
        yield from coded_outcome(values, name, events=None)


def _unused(learners: Learners, fit: ParameterFit) -> Iterator[str]:
    learned = fit._repeats[0].design.learned_parts()
    has_weights = len(learned) > len(fit._repeats[0].design.data.regressions)
    if learners.treatment_learner is not None and not has_weights:
        yield (
            "treatment_learner was not used, for no regression is read away from its own rows. For "
            "the regression of a treatment, pass law.regress(..., learner=...)."
        )

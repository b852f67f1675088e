"""The entry point for partially linear models."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ...estimation import Options, Prepared
from ...flow import AbstractKernel, AbstractRule
from ...results import fitted
from ...tables import Columns
from ._design import LinearLearners
from ._read import read_data
from ._result import LinearFit


def fit_linear(
    table: object,
    *,
    treatment: Hashable | Iterable[Hashable],
    outcome: Hashable | list[Hashable],
    instrument: Hashable | Iterable[Hashable] = None,
    covariates: Iterable[Hashable] | None = None,
    reference: Hashable = None,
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
    instrument_learner: object = None,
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
) -> LinearFit:
    """Fit outcome = slopes . treatments + any function of the covariates + noise.

    The arguments that are not listed here are as in `kdpe.fit`.

    Args:
        treatment: A column or several. A number has one slope. A column of labels has one for each
            level but the first.
        outcome: Rows in which it is missing are left out. That is valid if who is missing depends
            only on the covariates, and on the instruments or, with none, the treatments.
        instrument: A column or several, of either kind, with as many terms as the treatments or
            more. Given the covariates they are as good as random, and affect the outcome only
            through the treatments.
        reference: The level that the others are compared with, if one treatment has labels.
        outcome_learner: A scikit-learn estimator, or a list of them to stack. It sees the encoded
            covariates alone. Default: a Super Learner.
        treatment_learner: The same for each term of the treatments.
        instrument_learner: The same for each term of the instruments.

    Examples:
        >>> kdpe.fit_linear(doses, treatment="a", outcome="y", **lines).summary().index.tolist()
        ['Slope']
    """
    options = Options.among(locals())
    if instrument is None and instrument_learner is not None:
        raise ValueError("instrument_learner would be ignored, for there is no instrument.")

    def read(columns: Columns, outcome: Any) -> Prepared:
        data = read_data(
            columns,
            {"outcome": outcome, "weights": weights, "cluster": cluster} | options.roles,
            treatment=treatment,
            instrument=instrument,
            covariates=covariates,
            reference=reference,
        )
        learners = LinearLearners(
            outcome_learner=outcome_learner,
            treatment_learner=treatment_learner,
            instrument_learner=instrument_learner,
        )
        return Prepared(columns, data, learners)

    return fitted(LinearFit, read, Columns(table), options, outcome=outcome)

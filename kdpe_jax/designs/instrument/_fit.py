"""The entry point for instruments."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ...estimation import Options, Prepared, refuse_both
from ...flow import AbstractKernel, AbstractRule
from ...nuisance import check_propensity
from ...results import fitted
from ...tables import Columns
from ._data import read_data
from ._learners import Learners
from ._result import InstrumentFit


def fit_instrument(
    table: object,
    *,
    instrument: Hashable,
    treatment: Hashable,
    outcome: Hashable | list[Hashable],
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
    propensity: object = None,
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
) -> InstrumentFit:
    """Fit the debiased effect of a treatment among those whom an instrument moves to take it.

    The arguments that are not listed here are as in `kdpe.fit`.

    Args:
        instrument: A column of two levels, such as a random offer. It is as good as random given
            the covariates, and affects the outcome only through the treatment.
        treatment: A column of two levels. It may be constant under one level of the instrument.
        outcome: Missing values are taken as missing at random, given the treatment too.
        reference: The treatment's level that the other is compared with, if not the first.
        outcome_learner: A scikit-learn estimator, or a list of them to stack. It sees the encoded
            covariates, then an indicator of each pair of instrument and treatment that occurs,
            but the first. Default: a Super Learner.
        treatment_learner: The same for the treatment given the instrument, and for whether the
            outcome is missing.
        instrument_learner: The same for the instrument.
        propensity: In place of that, the instrument's probabilities, if they are known.
        rank: Default: 32 for up to 16 encoded columns, and otherwise as in `kdpe.fit`.

    Examples:
        >>> roles = {"instrument": "z", "treatment": "a", "outcome": "y"}
        >>> kdpe.fit_instrument(offers, **roles, **linear_iv).summary().index[:3].tolist()
        ['LATE', 'IntentionToTreat', 'FirstStage']
    """
    options = Options.among(locals())
    refuse_both("instrument_learner", instrument_learner, "propensity", propensity)

    def read(columns: Columns, outcome: Any) -> Prepared:
        roles = {"instrument": instrument, "treatment": treatment, "outcome": outcome}
        roles |= {"weights": weights, "cluster": cluster}
        roles["propensity"] = propensity if isinstance(propensity, str) else None
        data = read_data(columns, roles | options.roles, covariates)
        known = None if propensity is None else check_propensity(propensity, columns, data)
        learners = Learners(
            outcome_learner=outcome_learner,
            treatment_learner=treatment_learner,
            instrument_learner=instrument_learner,
            propensity=known,
        )
        data = data.with_reference(reference)
        return Prepared(columns, data, learners)

    return fitted(InstrumentFit, read, Columns(table), options, outcome=outcome)

"""The entry point for mediation."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from ...estimation import Options, Prepared
from ...flow import AbstractKernel, AbstractRule
from ...nuisance import check_propensity
from ...results import fitted
from ...tables import Columns
from ._data import read_data
from ._learners import Learners
from ._result import MediationFit


def fit_mediation(
    table: object,
    *,
    treatment: Hashable,
    mediators: Hashable | Iterable[Hashable],
    outcome: Hashable | list[Hashable],
    covariates: Iterable[Hashable] | None = None,
    controlled: Any = None,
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
) -> MediationFit:
    """Fit the debiased direct and indirect effects of a treatment.

    The arguments that are not listed here are as in `kdpe.fit`.

    Args:
        mediators: One column or several, of any type, which follow the treatment and precede the
            outcome. Several are taken together. None may have missing values.
        outcome: Missing values are taken as missing at random, given the mediators too.
        covariates: The confounders of treatment, mediators and outcome. None may follow the
            treatment. Default: every column with no other role.
        controlled: A list of the mediator's values at which to estimate controlled direct effects;
            with several mediators, each is a tuple. Default: all, if there are at most five.
        outcome_learner: A scikit-learn estimator, or a list of them to stack. It learns the outcome
            from the covariates, mediators and treatment, then those predictions without the
            mediators. A classifier must take `sample_weight`. Default: a Super Learner.
        treatment_learner: The same for the treatment, with and without the mediators; for each
            `controlled` value; and for whether the outcome is missing.
        propensity: The treatment's probabilities given the covariates, if they are known.
        rank: Default: 32 for up to 16 encoded columns, and otherwise as in `kdpe.fit`.

    Examples:
        >>> roles = {"treatment": "a", "mediators": ["m"], "outcome": "y"}
        >>> kdpe.fit_mediation(pathway, **roles, **glm).summary().index[:3].tolist()
        ['IndirectEffect', 'DirectEffect', 'ATE']
    """
    options = Options.among(locals())

    def read(columns: Columns, outcome: Any) -> Prepared:
        roles = {"treatment": treatment, "outcome": outcome, "weights": weights, "cluster": cluster}
        roles["propensity"] = propensity if isinstance(propensity, str) else None
        data = read_data(columns, roles | options.roles, mediators, covariates, controlled)
        known = None if propensity is None else check_propensity(propensity, columns, data)
        data = data.with_reference(reference)
        learners = Learners(
            outcome_learner=outcome_learner,
            treatment_learner=treatment_learner,
            propensity=data.by_level(known),
        )
        return Prepared(columns, data, learners)

    return fitted(MediationFit, read, Columns(table), options, outcome=outcome)

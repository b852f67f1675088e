"""Estimates, standard errors and tuning, in pure JAX. Everything here needs float64."""

from ._debias import Debiased, debias
from ._influence import Influence, influence
from ._kernel import default_kernel
from ._losses import HeldOutLikelihood, HeldOutRiesz
from ._rules import InfluenceSolved
from ._tune import Tuning, tune

# For the rest of the library only, and free to change.
# isort: split
from ._batch import run_batch
from ._clever import (
    CleverCovariates,
    KernelWeights,
    WeightedCovariates,
    factor_features,
    inverse_covariate,
    log_covariate,
    read_weights,
    weighted_mean,
)
from ._cohorts import GROUPINGS, AdoptionEffect, CohortCell, CohortEffects, calendar_label
from ._curve_estimands import (
    RMST,
    MedianDifference,
    MedianSurvival,
    Risk,
    RiskDifference,
    RMSTDifference,
    RMSTRatio,
    Survival,
    SurvivalDifference,
    SurvivalRatio,
    TimeLost,
    TimeLostDifference,
    curve_bounds,
    levels_of,
)
from ._curves import Curves, PastFollowUp, as_times, one_time
from ._debias import as_debiased, density_of, factor_regressions
from ._delta_method import (
    Gradient,
    first_entry,
    from_weights,
    gradient_in_laws,
    record_weights,
    regression_terms,
    response_gradients,
)
from ._differences import is_of_harm, levels_among, measure_of, under_level
from ._dose import DoseEffect
from ._estimands import (
    ATC,
    ATE,
    ATO,
    ATT,
    AbstractContrast,
    AbstractScaledContrast,
    ArmMean,
    Estimand,
    OddsRatio,
    QuantileEffect,
    RiskRatio,
    label,
    mismatch,
)
from ._flows import (
    Flows,
    Laws,
    RegressionFit,
    Residuals,
    initial_laws,
    needs_view,
    regressions_needed,
    run_flows,
    with_responses,
)
from ._held_out import HeldOutRegression, held_out_loss
from ._influence import (
    density_terms,
    differentiate,
    differentiate_built_in,
    efficient_influence,
    efficient_parts,
)
from ._instrument import LATE, ComplierMean, FirstStage, InstrumentMeans, IntentionToTreat
from ._kernel import mean_gaussian, reachable_rank
from ._linear import LinearMoments, Slope
from ._means import AbstractMeans, ArmMeans
from ._mediation import (
    ControlledDirectEffect,
    DirectEffect,
    IndirectEffect,
    MediationMeans,
    ShareMediated,
    formula_of,
)
from ._ordered import MannWhitney, OfOrder, OrderedLaws, OutcomeProbability, WinOdds
from ._policy_means import DoseCurve, PolicyMeans, dose_basis, gram_inverse, whitening
from ._small_counts import (
    arm_counts,
    arm_terms,
    imagined_events,
    small_count,
    softened_inverse,
    typical_share,
)
from ._steps import first_step, has_step
from ._targeted import Path, clipped, least_favourable_step, target_arm_means
from ._traits import (
    bounds_of,
    by_position,
    is_built_in,
    is_function_of_means,
    is_linear,
    is_odds_ratio,
    is_spanned,
    needs_density,
    needs_shape,
    null_of,
    on_log_scale,
    require_estimand,
)
from ._tune import descend, value_and_gradient

__all__ = [
    "Debiased",
    "HeldOutLikelihood",
    "HeldOutRiesz",
    "Influence",
    "InfluenceSolved",
    "Tuning",
    "debias",
    "default_kernel",
    "influence",
    "tune",
]

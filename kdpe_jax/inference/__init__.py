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
    KernelWeights,
    factor_features,
    inverse_feature,
    log_feature,
    read_weights,
    weight_root,
)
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
from ._dose import DoseEffect
from ._errors import (
    Gradient,
    InfluenceTerms,
    first_entry,
    gradient_in_laws,
    influence_terms,
    is_solved,
    record_weights,
    sequence_errors,
)
from ._estimands import (
    ATC,
    ATE,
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
from ._few_events import FewEvents, few_events, imagined_events
from ._flows import (
    Errors,
    Flows,
    Laws,
    RegressionFit,
    initial_laws,
    needs_view,
    regressions_needed,
    run_flows,
)
from ._influence import differentiate, differentiate_built_in, efficient_influence, error_terms
from ._instrument import LATE, ComplierMean, FirstStage, InstrumentMeans, IntentionToTreat
from ._kernel import BANDWIDTH, RANK, mean_gaussian, reachable_rank
from ._linearised import held_out_loss
from ._means import ArmMeans
from ._mediation import (
    ControlledDirectEffect,
    DirectEffect,
    IndirectEffect,
    MediationMeans,
    ShareMediated,
    formula_of,
)
from ._policy_means import DoseCurve, PolicyMeans, dose_basis, gram_inverse, whitening
from ._targeted import Path, clipped, least_favourable_step, target_arm_means
from ._traits import (
    bounds_of,
    by_position,
    is_built_in,
    is_function_of_means,
    is_odds_ratio,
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

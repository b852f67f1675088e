"""The statistical choices between the learners' predictions and an interval, with their reasons."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """A fit keeps the values that it was made with, and saves them. So any of them can be improved
    without moving a stored answer.

    Three kinds of constant are not here. The learners' act only through the predictions, which are
    saved. The solver's tolerances and size limits are in `flow`. The thresholds of warnings change
    no number, and stand beside their messages.

    Attributes:
        bandwidth: Of the Gaussian kernel, in standard deviations. At this width the leading
            features are nearly polynomials of low order, which is what a learner most often leaves.
        constant_weight: The kernel's heaviest part, so that each arm's mean residual is solved
            first. It sets the unit of the other three.
        covariates_weight: Light, so that the flow refits the covariates only as far as the
            residuals demand.
        log_odds_weight: The log odds of being observed remove most confounding, at little cost in
            variance.
        inverse_probability_weight: The inverses give double robustness, but are noisy under poor
            overlap. At this weight they are solved in a large sample, and hardly in a small one.
        rank: The most features of the covariates. The solver's time grows as its square.
        learned_rank: The rank of the default kernel after the default learners. They leave so
            little of a smooth pattern that further features hardly move an estimate.
        quick_rank: At this rank the flows cost about as much as the quick learners.
        regression_rank: The rank where there are many regressions, each of which pays for it.
        hazard_rank: The rank of a hazard on up to 8 columns. It doubles above 8, and again above
            24. It is lower because each feature counts once for each feature of time.
        eigenvalue_cut: A direction of eigenvalue e adds at most about e^2 to the score. So one with
            e under this times the root of the threshold has not moved when the flow stops.
        score_threshold: The flow stops at a score of this over n^2, where what is left of a
            heavy part's score is a small share of its standard error.

        log_floor: Added to a probability over its mean before the logarithm, to bound that.
        inverse_floor: Over records^`floor_exponent`, it is added before the inverse. It tames a
            small sample's weights.
        floor_exponent: Above a half, so that the floor falls faster than the standard error and
            leaves no bias in a large sample.
        sequence_inverse_floor: The same for regressions of means. It is lower because what one
            leaves unsolved is passed on to the next.
        sequence_inverse_multiple: For that reason too, their inverses weigh this many times more.
        unsupported_share: If more of the queries than this lie past the records' few least
            probabilities, there is no overlap, and those few are flukes of the learner.
        least_shift_spread: A small shift has weights near 1, and an error as small as their spread.
            Its clever covariates are scaled up to this spread, or the flow would not solve them.

        support_width: The two points that carry a continuous outcome's means lie this many ranges
            from its middle. Between them a tilt moves all means alike, to within 0.25%.
        least_residual_spread: In ranges of the outcome. It keeps a perfect fit's dispersion finite.
        shape_bumps: Gaussian bumps along the outcome's rank, for quantiles. Each is one more
            feature of the outcome, against every one of the covariates'.
        time_amplitudes: A hazard's kernel on time is a constant plus cosines of these sizes. They
            fall, since covariates act much alike at nearby times.
        time_marks: The shares of follow-up at which a hazard's clever covariates read the
            probability of still being followed: at the start, midway and late.
        least_entry_survival: A late entrant stands for at most one over this many people.
        dose_knots: The quantiles of the doses at which the curve's spline bends: the usual ones for
            a natural spline with four knots.
        carried_terms: The most features by which a nested mean starts from its source's correction.
        rows_per_carried_term: Fewer are used in a small table, where they would fit noise.
        carry_ridge: Keeps that least squares defined when its terms repeat each other.

        variance_time_multiple: The variance reads the flow's response at this multiple of its
            stopping time. The learner also puts noise into directions that the flow stopped short
            of, and intervals are too short without them.
        variance_least_time: And at this many times n at the earliest, for a flow that stops soon.
        clever_inflation: What only the clever covariates explain counts this many times as noise.
            Once would be the variance had their model been fixed in advance. The rest stands for
            that model's own error, and was chosen by coverage.
        imagined_events: Added to the variance of a count of 0, since 1.96 times its root is the
            exact upper limit of such a count.
        enough_events: By this many events the normal approximation holds, and none is added.
        weight_softening: The share of its mean that is added to a probability before an imagined
            event is weighted by its inverse, so that one stray row does not set the interval.
        imagined_units: Each side of a difference in differences has the variance of this many more
            units like its own, and as many like the other side's. So one unit has a variance too.
        imagined_freedom: The degrees of freedom that those are worth. With this many, bands cover
            if both sides vary alike, and nearly do if a small one has twice the other's spread.
        unsolved_score: A score this many standard errors from 0 counts as unsolved. Even one that
            the flow cannot see is about one standard error by chance.
        extension_score: Past this many, the flow of a user's estimand is extended by its own Riesz
            representer. A smaller bias would cost an interval under 3% of its coverage.

        tuning_rows: The most subjects that the tuner uses. Its loss is precise enough by then.
        tuning_regressions: The most regressions that it uses, since each costs as much again.
        tuning_landmarks: The rank of its kernel, on fixed rows so that the loss is smooth.
        tuning_steps: Of Adam, on the logarithms of the bandwidths and weights.
        tuning_rate: With those steps, each can change about a hundredfold.
        chance_gain: The log-likelihood that a search gains by chance alone. It gains as much again
            for every forty numbers that it sets.
        useful_gain: A gain in log-likelihood a record below this, which is 1% of the residuals'
            variance, is not worth leaving the default for.
    """

    # The kernel, and when its flow stops.
    bandwidth: float = 1.4
    constant_weight: float = 1.0
    covariates_weight: float = 0.16
    log_odds_weight: float = 0.25
    inverse_probability_weight: float = 0.015
    rank: int = 128
    learned_rank: int = 32
    quick_rank: int = 16
    regression_rank: int = 32
    hazard_rank: int = 16
    eigenvalue_cut: float = 0.03
    score_threshold: float = 0.01

    # The clever covariates.
    log_floor: float = 0.02
    inverse_floor: float = 50.0
    floor_exponent: float = 0.75
    sequence_inverse_floor: float = 10.0
    sequence_inverse_multiple: float = 4.0
    unsupported_share: float = 0.2
    least_shift_spread: float = 0.5

    # The grids of outcomes, times and doses.
    support_width: float = 10.0
    least_residual_spread: float = 0.02
    shape_bumps: int = 8
    time_amplitudes: tuple[float, ...] = (1.0, 0.4, 0.25, 0.18)
    time_marks: tuple[float, ...] = (0.0, 0.45, 0.85)
    least_entry_survival: float = 0.02
    dose_knots: tuple[float, ...] = (0.05, 0.35, 0.65, 0.95)
    carried_terms: int = 32
    rows_per_carried_term: int = 10
    carry_ridge: float = 1e-7

    # The variance.
    variance_time_multiple: float = 5.0
    variance_least_time: float = 100.0
    clever_inflation: float = 1.5
    imagined_events: float = 3.5
    enough_events: float = 20.0
    weight_softening: float = 0.05
    imagined_units: float = 1.0
    imagined_freedom: float = 3.0
    unsolved_score: float = 1.5
    extension_score: float = 0.5

    # The tuner.
    tuning_rows: int = 16_384
    tuning_regressions: int = 16
    tuning_landmarks: int = 64
    tuning_steps: int = 20
    tuning_rate: float = 0.25
    chance_gain: float = 6.0
    useful_gain: float = 0.005

"""Reports and figures, drawn from estimates and tables."""

from ._answer import Finding, alike, answer_of, changes, number, premise, with_interval
from ._baseline import baseline_of
from ._cohort_plots import draw_aggregate, draw_cells, draw_trend_bounds
from ._curve_plots import draw_censoring, draw_curves
from ._discretion import LEAST_SHOWN, revealing
from ._effect_plots import draw_along, draw_checks, draw_importance
from ._methods import methods_paragraph, versions
from ._page import Page
from ._plots import (
    draw_balance,
    draw_comparison,
    draw_effects,
    draw_flow,
    draw_learners,
    draw_overlap,
    draw_participation,
    draw_robust_set,
    plain,
    titled_figure,
)
from ._policy_plots import draw_dose_curve, draw_doses, draw_followers, draw_risks
from ._report import (
    Report,
    build_report,
    p_value_words,
    paragraphs,
    title_of,
    warning_lines,
    wrapped,
)
from ._sensitivity_plots import draw_contours, draw_heterogeneity, draw_tipping

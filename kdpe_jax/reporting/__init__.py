"""Reports and figures, drawn from estimates and tables."""

from ._answer import Finding, alike, answer_of, changes, number, premise, with_interval
from ._baseline import Baseline, baseline_of
from ._cohort_plots import draw_aggregate, draw_cells, draw_trend_bounds
from ._curve_plots import draw_censoring, draw_curves
from ._discretion import LEAST_SHOWN, revealing
from ._effect_plots import draw_along, draw_checks, draw_importance
from ._figure import inches_of, plain, relabelled, titled_figure
from ._html import as_html
from ._methods import methods_paragraph, versions
from ._names import METHODS, in_words, renamed
from ._page import Page, Table
from ._paper import NOT_CONVERGED, effects_table, format_of, is_for_word, write_page, written_tables
from ._plots import (
    draw_balance,
    draw_comparison,
    draw_effects,
    draw_flow,
    draw_learners,
    draw_outcomes,
    draw_overlap,
    draw_participation,
    draw_robust_set,
)
from ._policy_plots import draw_dose_curve, draw_doses, draw_followers, draw_risks
from ._report import (
    Report,
    aligned,
    build_report,
    p_value_text,
    p_value_words,
    paragraphs,
    title_of,
    warning_lines,
    wrapped,
)
from ._sensitivity_plots import draw_contours, draw_heterogeneity, draw_tipping

"""A paragraph for a paper's methods, from what was really run."""

import importlib.metadata
import platform
from collections.abc import Iterator, Sequence

import numpy as np

from ..estimation import (
    CrossFitEstimator,
    Estimate,
    Settings,
    Wording,
    by_imputation,
    sampling_lines,
)
from ..tables import BY_MATCHING, LONELY_RULES, Subjects, Survey

_PACKAGES = "kdpe_jax", "jax", "diffrax", "numpy", "scikit-learn", "lightgbm"


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def versions(seed: int) -> str:
    listed = ", ".join(f"{package} {_version(package)}" for package in _PACKAGES)
    python = platform.python_version()
    return f"Seed {seed}. This report was written with Python {python}, {listed}."


def _learners(repeat: CrossFitEstimator) -> Iterator[str]:
    parts: dict[str, list[str]] = {}
    for part, task in repeat.design.learned_parts().items():
        names = [score.learner for score in repeat.predictions.scores.get(task, ())]
        if len(names) > 1:
            how = f"a Super Learner (candidates: {', '.join(names[:-1])})"
        else:
            how = names[0] if names else ""
        parts.setdefault(how, []).append(part)
    for how, named in parts.items():
        listed = " and the ".join(filter(None, [", the ".join(named[:-1]), named[-1]]))
        yield f"{how or 'values that we supplied'} for the {listed}"


def _imputation(data: Subjects, count: int) -> str:
    made = f"We analysed {count} imputed tables"
    if data.imputed:
        made = (
            f"Missing covariates were imputed {count} times {BY_MATCHING}, from the other "
            "covariates, the treatment and the outcome"
        )
    return (
        f"{made}. Estimates were pooled by Rubin's rules, with ratios on the log scale and Barnard "
        "and Rubin's degrees of freedom."
    )


def _survey(survey: Survey, data: Subjects, *, is_domain: bool) -> str:
    freedom = survey.freedom(data.weights)
    text = (
        f"They allow for the survey's design ({survey.description}; {freedom:,} degrees of freedom)"
    )
    text += ", with the subgroup as a domain." if is_domain else "."
    if survey.is_lonely.any():
        text += f" The only unit of a stratum {LONELY_RULES[survey.lonely]}."
    return text


def _freedom(estimates: Sequence[Estimate]) -> list[str]:
    """Estimands may rest on different numbers of clusters."""
    each = np.concatenate([np.ravel(estimate.degrees_of_freedom) for estimate in estimates])
    if not len(finite := each[np.isfinite(each)]):
        return []
    span = " to ".join(dict.fromkeys(f"{end:,.0f}" for end in (finite.min(), finite.max())))
    return [f"They are from Student's t, with {span} degrees of freedom."]


def methods_paragraph(
    repeats: Sequence[CrossFitEstimator],
    settings: Settings,
    wording: Wording,
    estimates: Sequence[Estimate],
) -> str:
    first = repeats[0]
    data = repeats[0].data
    tables = by_imputation(repeats)
    folds = settings.folds
    level = estimates[0].level
    sentences = [
        wording.method,
        "We used kernel debiased plug-in estimation along a universal least favourable submodel "
        f"(Chen, Liu and Malenica, arXiv 2603.08945), in kdpe_jax {_version('kdpe_jax')}.",
        f"The initial models were {'; and '.join(_learners(first)) or 'sample means'}.",
    ]
    if first.predictions.scores:
        crossed = f"cross-fitted in {folds} folds" if folds > 1 else "not cross-fitted"
        again = ""
        if len(tables[0]) > 1:
            again = f", and estimates were averaged over {len(tables[0])} splits"
        sentences.append(f"They were {crossed}{again}.")
    if any(repeat.predictions.rivals for repeat in repeats):
        sentences.append(
            "Where an arm had almost no rows, the predicted effect was smoothed along the "
            "propensity's log odds, and the intervals allow for that extrapolation."
        )
    if first.recipe.tuned:
        sentences.append("The kernel was tuned on a held-out loss.")
    if tables[1:]:
        sentences.append(_imputation(data, len(tables)))
    if wording.imputed or any(data.covariates.missing(v).any() for v in data.covariates.sources):
        sentences.append(
            "Missing covariates were imputed by the median or as a level, and flagged."
        )
    if "weights" in data.roles:
        sentences.append(f"Rows were weighted by {data.roles['weights']}.")
    if settings.subgroup:
        sentences.append(f"The analysis was then restricted to the subgroup {settings.subgroup}.")
    clustered = f", clustered by {data.roles['cluster']}" if "cluster" in data.roles else ""
    sentences.append(
        f"The {100 * level:g}% intervals use influence-based standard errors{clustered}."
    )
    if data.survey is not None and sampling_lines(data):
        sentences.append(_survey(data.survey, data, is_domain=bool(settings.subgroup)))
    elif clustered:
        sentences += _freedom(estimates)
    if not all(repeat.flows.all_converged() for repeat in repeats):
        sentences.append("THE DEBIASING DID NOT CONVERGE, so these estimates should not be used.")
    return " ".join(sentences)

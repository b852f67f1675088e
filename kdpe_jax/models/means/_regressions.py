"""From a design's regressions of means to those that flow. It runs on the host.

Each has one group and two nodes, and all are padded to one shape. So any number of them share their
compiled programs.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._defaults import Defaults
from ...flow import Carry, FeatureBlocks, Regression, Rows, Source
from ...inference import CleverCovariates, KernelWeights, WeightedCovariates, whitening
from ...problems import Kernel, pad, padded_size, padded_weights
from ._clever import clever_covariates, spanned_by_targets
from ._targets import MeanRegression, Target


class CarriedTerms(NamedTuple):
    """The least squares by which a correction is carried: so many of the kernel's `features`, with
    these `controls`, which are subjects by indicators of the arms.
    """

    features: int
    controls: np.ndarray


class _Features(NamedTuple):
    """A regression's. `subjects` are those of its records, and repeat the last as padding."""

    subjects: np.ndarray
    at_records: FeatureBlocks
    at_queries: FeatureBlocks
    by_subject: np.ndarray


def posed(
    regressions: Mapping[str, MeanRegression],
    targets: Sequence[Target],
    *,
    weights: np.ndarray,
    carried: CarriedTerms,
    kernel: Kernel,
    defaults: Defaults,
) -> dict[str, Regression]:
    most_records = max(np.count_nonzero(one.records) for one in regressions.values())
    size = padded_size(len(weights) if kernel.pads_to_subjects else int(most_records))
    kernel_weights = kernel.weights or KernelWeights.of(defaults)
    features: dict[str, _Features] = {}
    # Regressions that are given the very same weights to span share their features.
    shared: dict[int, _Features] = {}
    for name, one in regressions.items():
        if one.spanned is None or id(one.spanned) not in shared:
            clever, fixed = _clever(name, regressions, targets, weights, defaults)
            weighted = clever.weighted(kernel_weights)
            shared[id(one.spanned)] = _features(one, weighted, fixed, kernel, size)
        features[name] = shared[id(one.spanned)]

    carriers = {name: one for name, one in regressions.items() if one.carries}
    projection = None
    if carriers:
        # Regressions of the same records have the same clever covariates.
        clever = {one.records.tobytes(): features[k].by_subject for k, one in carriers.items()}
        smooth = kernel.features[next(iter(carriers.values())).frame]
        projection = _projection(carried, smooth, list(clever.values()), weights, defaults)

    subject_weights = padded_weights(weights)
    flowing: dict[str, Regression] = {}
    for name, one in regressions.items():
        carry = None
        if projection and one.carries and one.source:
            carry = Carry(*projection, start=flowing[one.source].queried.masses)
        flowing[name] = _regression(one, features[name], subject_weights, carry)
    return flowing


def _clever(
    name: str,
    regressions: Mapping[str, MeanRegression],
    targets: Sequence[Target],
    weights: np.ndarray,
    defaults: Defaults,
) -> tuple[CleverCovariates, int]:
    """Also how many of them, from the first, owe nothing to the learners."""
    records = regressions[name].records
    spanned = regressions[name].spanned or spanned_by_targets(name, regressions, targets)
    clever = CleverCovariates.joined(
        [clever_covariates(one, records, weights, defaults) for one in spanned]
    )
    curve = next((one for one in targets if one.regression == name and one.size > 1), None)
    if curve is None:
        return clever, 1
    # A coefficient's Riesz representer is the mean's, times a function in the basis.
    basis = curve.emphasised @ whitening(curve.gram(weights))
    products = (clever.values[..., None] * basis[..., None, :]).reshape(*basis.shape[:2], -1)
    return CleverCovariates(products, clever.parts.repeat(curve.size)), curve.size


def _features(
    regression: MeanRegression, weighted: WeightedCovariates, fixed: int, kernel: Kernel, size: int
) -> _Features:
    subjects = np.flatnonzero(regression.records)
    subjects = np.pad(subjects, (0, size - len(subjects)), mode="edge")
    at_queries = kernel.features[regression.frame]
    if regression.query_rows is not None:
        at_queries = kernel.at(regression.frame, pad(regression.query_rows))

    def with_clever(blocks: FeatureBlocks, values: np.ndarray) -> FeatureBlocks:
        blocks = blocks.with_clever(*jax.device_put(weighted._replace(clever=values[:, None])))
        return dataclasses.replace(blocks, fixed=fixed)

    return _Features(
        subjects=subjects,
        at_records=with_clever(kernel.at(regression.frame, subjects), weighted.clever[0, subjects]),
        at_queries=with_clever(at_queries, pad(np.concatenate(weighted.clever[1:]))),
        by_subject=weighted.clever[0] if regression.carries else np.zeros(0),
    )


def _projection(
    carried: CarriedTerms,
    features: FeatureBlocks,
    clever: list[np.ndarray],
    weights: np.ndarray,
    defaults: Defaults,
) -> tuple[jax.Array, jax.Array]:
    """The basis and solver of a `Carry`: least squares on functions of the covariates."""
    smooth = np.asarray(features.by_row())[: len(weights), : defaults.carried_terms]
    # Terms that a small table cannot afford are 0, which keeps the shapes.
    smooth = smooth * (np.arange(smooth.shape[1]) < carried.features)
    basis = np.hstack([carried.controls, np.ones((len(weights), 1)), smooth, *clever])
    ridge = defaults.carry_ridge * np.eye(basis.shape[1])
    solver = np.linalg.inv(basis.T * weights @ basis + ridge)
    solver[: carried.controls.shape[1]] = 0
    return jax.device_put((pad(basis), solver))


def _regression(
    given: MeanRegression, features: _Features, subject_weights: jax.Array, carry: Carry | None
) -> Regression:
    assert given.support is not None
    put = jax.device_put
    subjects = features.subjects
    nobody = len(subject_weights)
    is_record = np.arange(len(subjects)) < np.count_nonzero(given.records)
    query_means = pad(given.initial[1:].ravel())
    queries = np.arange(len(query_means))
    is_query = queries < given.initial[1:].size
    source = None
    if given.source is not None:
        shares = np.broadcast_to(1.0 * given.shares, given.records.shape)[subjects, None]
        source = Source(given.source, queries=put(subjects), shares=put(shares), carry=carry)
    return Regression(
        values=put(given.support.nodes),
        nodes=put(given.support.nodes[:, None]),
        records=Rows(
            features.at_records, put(given.support.masses(given.initial[0, subjects, None]))
        ),
        group=put(np.zeros_like(subjects)),
        response=put(given.observed[subjects, None]),
        at_risk=put(is_record),
        subject_weights=subject_weights,
        subjects=put(np.where(is_record, subjects, nobody)),
        queries=Rows(features.at_queries, put(given.support.masses(query_means[:, None]))),
        query_subjects=put(np.where(is_query, queries % len(given.records), nobody)),
        source=source,
        dispersion=put(np.asarray(given.support.dispersion, float)),
    )

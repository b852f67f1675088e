"""From a design's regressions of means to those that flow.

Each has one group and two nodes, and all are padded to one shape. So any number of them share their
compiled programs.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._defaults import Defaults
from ..._support import array_module, is_traced, on_host, with_entries
from ...flow import Carry, FeatureBlocks, Regression, Rows, Source, inverse
from ...inference import CleverCovariates, KernelWeights, WeightedCovariates, whitening
from ...problems import Kernel, pad, padded_size
from ._clever import clever_covariates, spanned_by_targets
from ._targets import MeanRegression, Target


class CarriedTerms(NamedTuple):
    """The least squares by which a correction is carried: so many of the kernel's `features`, with
    these `controls`, which are subjects by indicators of the arms.
    """

    features: int
    controls: np.ndarray


class _Features(NamedTuple):
    """A regression's. `subjects` are those of its records, and of any padding."""

    subjects: np.ndarray
    is_record: np.ndarray
    at_records: FeatureBlocks
    at_queries: FeatureBlocks
    by_subject: np.ndarray


class _Room(NamedTuple):
    """On the host, records are gathered and rows are padded to a usual size. Under a
    transformation their number is unknown, so every subject has a row, and nothing is padded.
    """

    size: int | None

    def subjects(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's, and whether it is a record."""
        if self.size is None:
            return np.arange(len(records)), records
        subjects = np.flatnonzero(records)
        is_record = np.arange(self.size) < len(subjects)
        return np.pad(subjects, (0, self.size - len(subjects)), mode="edge"), is_record

    def pad(self, values: np.ndarray, zeros: bool = False) -> np.ndarray:
        return values if self.size is None else pad(values, zeros)


def posed(
    regressions: Mapping[str, MeanRegression],
    targets: Sequence[Target],
    *,
    weights: np.ndarray,
    carried: CarriedTerms | None,
    kernel: Kernel,
    defaults: Defaults,
) -> dict[str, Regression]:
    room = _Room(None)
    if not is_traced(regressions):
        room = _Room(padded_size(max(int(one.records.sum()) for one in regressions.values())))
    # Regressions that are given the very same weights to span share their features.
    owners = {id(one.spanned or one): name for name, one in regressions.items()}
    clever = {k: _clever(k, regressions, targets, weights, defaults) for k in owners.values()}
    if room.size is None:  # On the host, `run_flows` can do this.
        width = max(len(one.parts) for one, fixed in clever.values() if fixed == 1)
        clever = {name: (one.widened(width), fixed) for name, (one, fixed) in clever.items()}
    kernel_weights = kernel.weights or KernelWeights.of(defaults)
    own = {}
    for name, (one, fixed) in clever.items():
        weighted = one.weighted(_kernel_weights(regressions[name], kernel_weights, weights))
        own[name] = _features(regressions[name], weighted, fixed, kernel, room)
    features = {name: own[owners[id(one.spanned or one)]] for name, one in regressions.items()}

    carriers = {name: one for name, one in regressions.items() if one.carries}
    projection = None
    if carriers and carried is not None:
        # Regressions of the same records have the same clever covariates.
        terms = {id(one.records): features[k].by_subject for k, one in carriers.items()}
        smooth = kernel.features[next(iter(carriers.values())).frame]
        basis, solver = _projection(carried, smooth, list(terms.values()), weights, defaults)
        projection = jax.device_put((room.pad(basis), solver))

    subject_weights = jax.device_put(room.pad(weights / weights.sum(), zeros=True))
    flowing: dict[str, Regression] = {}
    for name, one in regressions.items():
        carry = None
        if projection and one.carries and one.source:
            carry = Carry(*projection, start=flowing[one.source].queried.masses)
        flowing[name] = _regression(one, features[name], subject_weights, carry, room)
    return flowing


def _kernel_weights(
    regression: MeanRegression, usual: KernelWeights, weights: np.ndarray
) -> KernelWeights:
    """If the records are a share s of the subjects, the score is s^3 times that among themselves,
    and the threshold s^2 times. The score goes as the kernel's square, so that is over root s.
    """
    if not regression.is_own_sample:
        return usual
    share = weights @ regression.records / weights.sum()
    return KernelWeights(*(weight / share**0.5 for weight in usual))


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
    regression: MeanRegression,
    weighted: WeightedCovariates,
    fixed: int,
    kernel: Kernel,
    room: _Room,
) -> _Features:
    subjects, is_record = room.subjects(regression.records)
    at_queries = kernel.features[regression.frame]
    if regression.query_rows is not None:
        at_queries = kernel.at(regression.frame, room.pad(regression.query_rows))

    clever_at_queries = weighted.clever[1:].reshape(-1, weighted.clever.shape[-1])

    def with_clever(blocks: FeatureBlocks, values: np.ndarray) -> FeatureBlocks:
        blocks = blocks.with_clever(*jax.device_put(weighted._replace(clever=values[:, None])))
        return dataclasses.replace(blocks, fixed=fixed)

    return _Features(
        subjects=subjects,
        is_record=is_record,
        at_records=with_clever(kernel.at(regression.frame, subjects), weighted.clever[0, subjects]),
        at_queries=with_clever(at_queries, room.pad(clever_at_queries)),
        by_subject=weighted.clever[0] if regression.carries else np.zeros(0),
    )


def _projection(
    carried: CarriedTerms,
    features: FeatureBlocks,
    clever: list[np.ndarray],
    weights: np.ndarray,
    defaults: Defaults,
) -> tuple[np.ndarray, np.ndarray]:
    """The basis and solver of a `Carry`: least squares on functions of the covariates."""
    xp = array_module(weights)
    smooth = on_host(features.by_row())[: len(weights), : defaults.carried_terms]
    # Terms that a small table cannot afford are 0, which keeps the shapes.
    smooth = smooth * (np.arange(smooth.shape[1]) < carried.features)
    basis = xp.hstack([carried.controls, np.ones((len(weights), 1)), smooth, *clever])
    ridge = defaults.carry_ridge * np.eye(basis.shape[1])
    solver = (np.linalg.inv if xp is np else inverse)(basis.T * weights @ basis + ridge)
    return basis, with_entries(solver, slice(carried.controls.shape[1]), 0)


def _regression(
    given: MeanRegression,
    features: _Features,
    subject_weights: jax.Array,
    carry: Carry | None,
    room: _Room,
) -> Regression:
    assert given.support is not None
    xp = array_module(given)
    put = jax.device_put
    subjects = features.subjects
    nobody = len(subject_weights)
    is_record = features.is_record
    query_means = room.pad(given.initial[1:].ravel())
    queries = np.arange(len(query_means))
    is_query = queries < given.initial[1:].size
    sources = ()
    if given.source is not None:
        shares = xp.broadcast_to(1.0 * given.shares, given.records.shape)[subjects, None]
        sources = (Source(given.source, queries=put(subjects), shares=put(shares), carry=carry),)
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
        subjects=put(xp.where(is_record, subjects, nobody)),
        queries=Rows(features.at_queries, put(given.support.masses(query_means[:, None]))),
        query_subjects=put(np.where(is_query, queries % len(given.records), nobody)),
        sources=sources,
        dispersion=put(xp.asarray(given.support.dispersion, float)),
    )

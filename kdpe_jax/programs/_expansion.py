"""A program's first-order expansion, by reverse mode: from its means back through each regression.

Its arrays are those of `models.ExpansionModel`. With `key`, each regression has:

    loadings     entries by blocks by subjects by arms: the parameter's derivative in its means
    riesz        the same: its Riesz representers, which count any later regressions too
    reach        blocks by subjects by arms: how much all of that rests on each of its means
    observed     its response, less the shares
    shares of j  blocks by subjects by arms: its response's derivative in regression j's means
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..tables import NotEstimable
from ._data import Programmed
from ._point import Point, Shuffled
from ._representers import AbstractTeacher, Arrays, Factor, Path, key, representers
from ._shape import shape_of


def expansion(
    data: Programmed,
    means: Sequence[np.ndarray],
    learned: Arrays,
    *,
    teacher: AbstractTeacher | None = None,
    by_flows: Callable[[int], np.ndarray] | None = None,
) -> Arrays:
    """At these `means`. A `teacher` first adds what the representers need to what is `learned`.

    If a response reads a mean, the parameter's derivative in that response is needed here. It comes
    from the learned representers, unless it is given `by_flows`, as entries by subjects.
    """
    point = Point.at(data, means)
    run = point.run
    # The parameter's derivatives in the means' numbers, to which any later response adds.
    multipliers, in_responses = point.program.in_means(
        point.weights, point.fitted, len(run.averages)
    )
    arrays = {}
    for k in reversed(range(len(means))):
        shuffled = Shuffled(point, data.outlines[k].kept)
        riesz, reach = representers(
            data,
            k,
            list(_paths(data, k, point, shuffled, multipliers, arrays)),
            entries=len(run.entries),
            knows_records=shuffled.knows_records(k),
            learned=learned,
            teacher=teacher,
        )
        if (of_response := _finite(in_responses[k])).any():
            at_records = riesz[:, 0, np.arange(data.rows), data.arms[k]] * data.records[k]
            in_response = by_flows(k) if by_flows else at_records * point.weights
            multipliers = multipliers + in_response @ of_response
        arrays |= {key(k, "riesz"): riesz, key(k, "reach"): reach}
        arrays |= _of_response(data, k, point, means)

    by_subject = np.tile(run.entries, (data.rows, 1))
    for mean in run.means:
        deviations = _finite(mean.rows - mean.value) * _shares(point, mean.where)
        by_subject += deviations @ multipliers[:, mean.place].T
    offset = by_subject.T
    for k, own in enumerate(means):
        loadings = np.zeros((len(run.entries), *own.shape))
        for q in data.queries_of(k):
            for mean, partials in zip(run.means, point.partials[q].means, strict=True):
                rows = _finite(partials) * _shares(point, mean.where)
                loadings += _placed(data, q, multipliers[:, mean.place] @ rows.T)
        arrays[key(k, "loadings")] = loadings
        offset = offset - np.einsum("ebia,bia->ei", loadings, own)
    return arrays | {"offset": offset} | shape_of(data, point, means)


def _finite(values: np.ndarray) -> np.ndarray:
    """`Point` has checked those that count."""
    return np.where(np.isfinite(values), values, 0)


def _shares(point: Point, where: np.ndarray) -> np.ndarray:
    return where[:, None] / (point.weights @ where)


def _placed(data: Programmed, query: int, values: np.ndarray) -> np.ndarray:
    """Values with a last axis of subjects, in a query's block and arms."""
    regression, block = data.queries[query]
    outline = data.outlines[regression]
    in_block = np.arange(outline.blocks) == block
    in_arm = data.query_arms[query][:, None] == np.arange(len(outline.arms))
    return values[..., None, :, None] * (in_block[:, None, None] & in_arm)


def _of_response(data: Programmed, k: int, point: Point, means: Sequence[np.ndarray]) -> Arrays:
    records = data.records[k]
    observed = _finite(point.run.responses[k]) * records
    arrays = {}
    for j in range(k):
        partials = {q: _finite(point.partials[q].responses[k]) for q in data.queries_of(j)}
        shares = np.sum([_placed(data, q, own * records) for q, own in partials.items()], axis=0)
        arrays[key(k, f"shares of {j + 1}")] = shares
        observed = observed - (shares * means[j]).sum(axis=(0, 2))
    return arrays | {key(k, "observed"): observed}


def _paths(
    data: Programmed,
    k: int,
    point: Point,
    shuffled: Shuffled,
    multipliers: np.ndarray,
    later: Arrays,
) -> Iterator[Path]:
    """Each way in which the parameter rests on regression k, by the chain rule."""
    outlines = data.outlines
    own = outlines[k]
    kept = set(own.kept)
    for q in data.queries_of(k):
        partials = point.partials[q]
        of_responses, of_means = shuffled.knows_partials(q)
        readers = []
        for j, (mean, rows) in enumerate(zip(point.run.means, partials.means, strict=True)):
            in_entries = _finite(rows) @ multipliers[:, mean.place].T
            where = Factor(_shares(point, mean.where), shuffled.knows_where(j))
            readers.append([where, Factor(in_entries, of_means[j])])
        for j, outline in enumerate(outlines[k + 1 :], start=k + 1):
            in_response = Factor(_finite(partials.responses[j])[:, None], of_responses[j])
            records = Factor(data.records[j][:, None], shuffled.knows_records(j))
            for arm in data.arms_read(j):
                in_arm = Factor(data.arms[j][:, None] == arm, kept >= set(outline.by))
                riesz = later[key(j, "riesz")][:, 0, :, arm].T
                weight = Factor(riesz, kept >= {*outline.kept, *outline.shifted})
                readers.append([in_response, records, in_arm, weight])
        knows_arm = shuffled.knows_settings(q, own.by)
        steps = list(_steps(data, q, point, shuffled))
        for arm in data.arms_read(k):
            in_arm = Factor(data.query_arms[q][:, None] == arm, knows_arm)
            each = (Path(data.queries[q][1], arm, [in_arm, *factors], steps) for factors in readers)
            yield from (path for path in each if path.product().any())


def _steps(data: Programmed, q: int, point: Point, shuffled: Shuffled) -> Iterator[Factor]:
    """How far a query moves each column that it shifts."""
    k, block = data.queries[q]
    for place, name in enumerate(data.outlines[k].shifted if block else ()):
        if shuffled.knows_settings(q, [name]):
            raise NotEstimable(
                f"In {point.run.queries[q].line}, {name!r} is set to a function of the other "
                "columns alone. Hardly any row has just that value, so no interval is valid. Shift "
                f"it from its own, as in law[{name!r}] + 1."
            )
        given, moved = data.shifted(k)[[0, block], place]
        yield Factor((moved - given)[:, None], shuffled.knows_step(q, name))

"""One replicate in pure JAX, from its key to every method's estimates."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._defaults import Defaults
from .._support import totals
from ..estimation import TUNE_EXACT, AbstractDesign, Recipe, TableKernel, tuned_in_batch
from ..flow import Density, FeatureBlocks, Sample, in_turn, initial_density
from ..inference import Estimand, KernelWeights, on_log_scale, read_weights
from ..models import MeansModel
from ..nuisance import Predictions
from ..problems import Kernel, Reader, Terms, estimate
from ..tables import Subjects
from ._drawn import Arrays, arrays_from, padded, smooth_columns, stand_in
from .learners import AbstractLearner, AbstractTaskLearner
from .methods import AbstractMethod, AbstractReplicate, Estimates, Flow, over_starts
from .processes import Drawer, Outline, Pilot, key_of

# Of a continuous outcome's law.
_NODES = 48
# From an estimand to its value, the terms of its error, and whether it converged.
_Method = Callable[[Reader], tuple[Any, Terms, Any]]


class Setup(NamedTuple):
    """What a study's program is compiled for.

    Attributes:
        drawer: None if the replicates are drawn on the host, and given as arrays.
        shape: An `Outline` for one treatment, and else a `Pilot`.
        rules: Any policies' in each period, for the drawn columns.
        learner: None if its predictions are given too.
        rows: The most that a sample may have. The rest only pad it, with weight 0.
    """

    drawer: Drawer | None
    shape: Outline | Pilot
    rules: tuple
    learner: AbstractLearner | None
    methods: tuple[AbstractMethod, ...]
    estimands: tuple[Estimand, ...]
    rows: int


def replicate(
    setup: Setup, seed: Array, n: Array, index: Array, given: Arrays
) -> tuple[Estimates, Array]:
    """Estimates as methods by estimands, and whether the sample had the rows that they need."""
    drawn: Any = None if setup.drawer is None else setup.drawer(key_of(seed, index), setup.rows)
    estimands = list(setup.estimands)
    if isinstance(setup.shape, Outline):
        initial, sample = _one_treatment(setup, setup.shape, drawn, given, n)
        found = [method(initial, sample, estimands) for method in setup.methods]
        arms = len(setup.shape.levels)
        is_estimable = _has_arms(sample.treatment, sample.weights * sample.observed, arms)
    else:
        assert isinstance(setup.learner, AbstractTaskLearner)
        pilot = setup.shape
        # The designs' formulas are NumPy's too, and broadcast as it does.
        with jax.numpy_rank_promotion("allow"):
            arrays = given if drawn is None else arrays_from(drawn, pilot, setup.rules)
            data = stand_in(pilot.data, arrays, n)
            learners = pilot.kind.design.learners_type()
            predictions = setup.learner._predictions(learners, data, smooth_columns(pilot.data))
            traced = _Traced(pilot, data, predictions)
            found = [method._of_design(traced, estimands) for method in setup.methods]
            is_estimable = traced.is_estimable()
    shaped = [[jnp.broadcast_to(part, len(estimands)) for part in one] for one in found]
    return Estimates(*map(jnp.stack, zip(*shaped, strict=True))), is_estimable


def _has_arms(treatment: Any, weights: Any, arms: int) -> Array:
    """As in a fit, each needs one outcome to learn from while another is held out."""
    return totals(treatment, 1.0 * (weights > 0), arms).min() >= 2


def _one_treatment(
    setup: Setup, outline: Outline, drawn: Sample | None, given: Arrays, n: Array
) -> tuple[Density, Sample]:
    if drawn is not None:
        given = given | {name: getattr(drawn, name) for name in ("covariates", "treatment")}
        given["outcome"] = drawn.outcome
    own = padded(given, n, setup.rows)
    weights = 1.0 * (jnp.arange(setup.rows) < n)
    sample = Sample(own["covariates"], own["treatment"], own["outcome"], weights=weights)
    if setup.learner is not None:
        arms = len(outline.levels)
        mean, propensity = setup.learner(sample, arms)
        learned = {"mean": mean, "propensity": propensity}
        if not outline.is_complete:
            seen = Sample(sample.covariates, sample.treatment, sample.observed, weights=weights)
            learned["observed"] = setup.learner(seen, arms)[0]
        own = padded(learned, n, setup.rows)
    initial = initial_density(
        sample,
        propensity=own["propensity"],
        outcome_mean=own["mean"],
        nodes=None if outline.is_binary else _NODES,
        observed=own.get("observed"),
        levels=outline.levels,
    )
    return dataclasses.replace(initial, names=outline.names), sample


@final
class _Traced(AbstractReplicate):
    """It follows a fit's path, from the features on."""

    def __init__(self, pilot: Pilot, data: Subjects, predictions: Predictions) -> None:
        self.pilot = pilot
        self.data = data
        self.predictions = predictions

    def _design(self, predictions: Predictions) -> AbstractDesign:
        recipe = Recipe(Kernel({}, None), options={}, defaults=Defaults())
        return self.pilot.kind.design(self.data, predictions, recipe)

    def is_estimable(self) -> Array:
        model = self._design(self.predictions).model()
        if isinstance(model, MeansModel):
            return model.has_records
        has_arms = _has_arms(self.data.treatment, self.data.weights, len(self.data.levels))
        return has_arms & self.data.rare.any()

    def by_comparator(self, name: str, clip: float, estimands: Sequence[Estimand]) -> Estimates:
        design = self._design(self.predictions)
        model = design.model(clip=clip)
        comparator = design.comparators(model, clip)[name]

        def method(read: Reader) -> tuple[Any, Terms, Any]:
            comparison = comparator(model, read)
            value, terms = comparison.answer(*read.at(comparison.summary), model.weights)
            return value, terms, comparison.converged

        return _each(estimands, design, model.plug_in(), method)

    def by_flow(self, flow: Flow, estimands: Sequence[Estimand]) -> Estimates:
        bandwidth = flow.bandwidth
        weights = read_weights(flow.kernel_weights)
        residuals = "final"
        if isinstance(bandwidth, str):
            bandwidth, weights, residuals = self._tuned(flow, weights)
        rank = flow.rank or self.pilot.kind.design.default_rank(self.pilot.data, Defaults())
        features = self._features(bandwidth, rank or Defaults.rank, flow.is_mixed)

        def estimates(start: Arrays) -> Estimates:
            design = self._design(Predictions(self.predictions.arrays | start))
            problem = design.model().pose(Kernel(features, weights))
            estimation = estimate(problem, {"stop": flow.stop}, residuals=residuals)

            def method(read: Reader) -> tuple[Any, Terms, Any]:
                value, gradient = read.at(estimation.summary)
                return value, estimation.influence(gradient), estimation.flows.converged

            return _each(estimands, design, estimation.summary, method)

        first, *rivals = self.predictions.starts or [{}]
        return over_starts(estimates, [first, *(first | one for one in rivals)], len(estimands))

    def _features(self, bandwidth: Any, rank: int, is_mixed: bool) -> dict[str, FeatureBlocks]:
        """Columns of zeros change no distance, and let the frames share a compiled loop."""
        frames = self.data.frames()
        names = self.data.kernel_columns
        bandwidths = jnp.broadcast_to(jnp.asarray(bandwidth, float), max(len(names), 1))
        width = max(frame.covariates.matrix().shape[1] for frame in frames.values())
        groups = max(frame.groups for frame in frames.values())

        def arguments(name: str, _: object) -> PyTree:
            frame = frames[name]
            masses = frame.masses(self.data.weights)
            points = frame.covariates.standardised(masses)
            points = jnp.pad(points, ((0, 0), (0, width - points.shape[1])))
            kernel = TableKernel(frame.covariates, names, width=width)(bandwidths)
            return kernel, points, masses / masses.sum(), jnp.asarray(frame.group)

        def features(given: PyTree) -> FeatureBlocks:
            return FeatureBlocks.from_kernel(*given, groups=groups, rank=rank, single=is_mixed)

        found = in_turn(features, [functools.partial(arguments, name) for name in frames])
        return dict(zip(frames, found, strict=True))

    def _tuned(self, flow: Flow, weights: KernelWeights) -> tuple[Any, KernelWeights, Any]:
        frames = self.data.frames()
        # The tuner makes its own features of the covariates.
        none = {
            name: FeatureBlocks.from_rows(
                jnp.zeros((len(one.group), 1)), jnp.asarray(one.group), one.groups, jnp.zeros(())
            )
            for name, one in frames.items()
        }
        model = self._design(self.predictions.start).model()
        problem = model.pose(Kernel(none, KernelWeights(1.0, 1.0, 1.0, 1.0)))
        return tuned_in_batch(
            problem.regressions,
            [frames[name] for name in problem.frames],
            self.data.kernel_columns,
            count=self.data.count,
            weights=weights,
            stop=flow.stop,
            exact=flow.bandwidth == TUNE_EXACT,
            defaults=Defaults(),
        )


def _each(
    estimands: Sequence[Estimand], design: AbstractDesign, summary: PyTree, method: _Method
) -> Estimates:
    """The estimands share one trace of the `method`."""

    def reader(estimand: Estimand) -> Callable[[PyTree], tuple[Array, PyTree]]:
        def value(summary: PyTree) -> Array:
            return jnp.asarray(estimand(design.view(summary)), float).reshape(())

        return jax.value_and_grad(value)

    def one(index: Array) -> Estimates:
        readers = list(map(reader, estimands))
        value, terms, converged = method(Reader(lambda at: jax.lax.switch(index, readers, at)))
        se = jnp.linalg.norm(jnp.concatenate([terms.influence, terms.small_counts]))
        return Estimates(value, se, jnp.asarray(converged))

    design.view(summary)  # What it keeps for later views must be made outside the loop.
    found = jax.lax.map(one, jnp.arange(len(estimands)))
    is_undefined = jnp.array(list(map(on_log_scale, estimands))) & (found.value <= 0)
    return found._replace(value=jnp.where(is_undefined, jnp.nan, found.value))

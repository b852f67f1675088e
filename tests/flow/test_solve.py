import re

import diffrax
import jax
import numpy as np
import pytest

from kdpe_jax import ATE, flow
from kdpe_jax.inference import default_kernel
from tests.helpers import arrays, problem

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def build(*data):
    initial, sample = problem(*data)
    return flow.ConditionalFlow(initial, sample, default_kernel(sample), rank=16)


@pytest.mark.parametrize(("tolerance", "precision"), [(None, 1e-4), (1e-2, 1e-5)])
def test_endings_are_distinct_within_one_batch(tolerance, precision):
    x, a, y, propensity, mean = arrays(0)

    def run(x, threshold):
        f = build(x, a, y, propensity, mean)
        return flow.solve(f, stop=flow.ScoreBelow(threshold), tolerance=tolerance, max_steps=14)

    spoilt = x.copy()
    spoilt[3, 0] = np.nan
    ends = jax.jit(jax.vmap(run))(np.stack([x, x, x, spoilt]), np.array([1e-4, 1.0, 0.0, 1e-4]))
    names = ["converged", "already_converged", "max_steps_reached", "not_finite"]
    for k, name in enumerate(names):
        assert (ends.result == getattr(flow.RESULTS, name))[k]
    np.testing.assert_array_equal(ends.converged, [True, True, False, False])
    assert ends.score[0] == pytest.approx(1e-4, rel=precision)
    assert ends.time[1] == 0 and np.isnan(ends.trace.time[1, 1:]).all()
    np.testing.assert_allclose(ends.density.outcome_mean[1], mean, atol=1e-14)


def test_default_solver_is_within_a_hundredth_of_a_standard_error():
    for seed in range(4):
        f = build(*arrays(seed, n=400))
        tight = flow.solve(f, solver=diffrax.Kvaerno5(), tolerance=1e-7, max_steps=2048)
        default = flow.solve(f)
        assert tight.converged and default.converged
        # No standard error of this ATE is below 0.8 / sqrt(n).
        assert abs(ATE()(default.density) - ATE()(tight.density)) < 0.01 * 0.8 / np.sqrt(400)


def test_rosenbrock_has_order_three_with_its_inexact_jacobian():
    f = build(*arrays(0))
    never = flow.ScoreBelow(0.0)
    ends = [
        flow.solve(f, stop=never, step=h, max_time=4.0).coefficients for h in (0.5, 0.25, 0.125)
    ]
    ratio = np.abs(ends[0] - ends[1]).max() / np.abs(ends[1] - ends[2]).max()
    assert 6.5 < ratio < 9.5


def test_rosenbrock_steps_gain_likelihood_from_an_overconfident_fit():
    for seed in range(4):
        x, a, y, propensity, mean = arrays(seed, n=400)
        end = flow.solve(build(x, a, y, propensity, 1e-6 * mean), tolerance=1e-2)
        assert end.converged and np.nanmin(np.diff(end.trace.log_likelihood)) > 0


def test_no_matrix_of_rows_by_rows_is_formed():
    n = 30_000
    data = arrays(0, n=n)
    text = str(jax.make_jaxpr(lambda *data: flow.solve(build(*data)).density)(*data))
    shapes = set(re.findall(r"f64\[([\d,]+)\]", text))
    assert max(np.prod([int(side) for side in shape.split(",")]) for shape in shapes) < 40 * n


def test_batches_do_not_reach_lapack_on_a_cpu():
    """Concurrent batched LAPACK calls deadlock jaxlib's thread pool."""
    batch = jax.tree.map(lambda *v: np.stack(v), arrays(0), arrays(1), arrays(2))
    text = jax.jit(jax.vmap(lambda *d: flow.solve(build(*d)).score)).lower(*batch).as_text()
    calls = re.findall(r"@lapack_\w+\(.*?: \(tensor<([\dx]+)xf64>", text)
    assert calls and all(shape.count("x") == 1 for shape in calls)


def test_single_precision_is_refused_with_the_remedy():
    x, a, y, *_ = arrays(0)
    with pytest.raises(TypeError, match="enable_x64"):
        flow.Sample(x.astype("float32"), a, y)
    with jax.enable_x64(False), pytest.raises(TypeError, match="enable_x64"):
        flow.Sample(x, a, y)


def test_misuse_is_named():
    x, a, y, propensity, mean = arrays(0)
    f = build(x, a, y, propensity, mean)
    with pytest.raises(ValueError, match="fixed `step`"):
        flow.solve(f, solver=diffrax.Euler())
    with pytest.raises(ValueError, match="nodes=32"):
        problem(x, a, y + 0.5, propensity, mean)
    with pytest.raises(ValueError, match="sample's rows"):
        flow.ConditionalFlow(f.initial, flow.Sample(x[:9], a[:9], y[:9]), flow.Gaussian())
    assert np.isfinite(f.field(f.origin()).score)
    miscoded = build(x, a + 1, y, propensity, mean)
    assert np.isnan(miscoded.field(f.origin()).score)

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from kdpe_jax import ATE, flow, inference
from kdpe_jax._defaults import Defaults
from kdpe_jax.flow._blocks import sample_features
from kdpe_jax.inference._clever import KernelWeights, _outcome_covariates
from kdpe_jax.inference._debias import factor_regressions
from kdpe_jax.inference._held_out import HeldOutRegression, held_out_loss
from kdpe_jax.inference._losses import TOLERANCE
from tests.helpers import arrays, problem

pytestmark = pytest.mark.usefixtures("x64")
WIDTHS = np.array([1.1, 1.7])


def differences(function, at, step=1e-5):
    shifts = step * np.eye(len(at))
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in shifts], axis=-1)


def assert_close(gradient, expected):
    size = np.linalg.norm(expected, axis=-1, keepdims=True)
    assert np.all(np.abs(gradient - expected) <= 1e-3 * size)


def test_gradients_pass_through_the_event_under_vmap():
    """The last replicate meets its threshold at the start, so its gradient is zero, not NaN."""
    batch = jax.tree.map(lambda *v: np.stack(v), *(arrays(seed) for seed in range(3)))
    thresholds = np.array([3e-6, 3e-6, 1.0])

    def read(bandwidth, threshold, *data):
        initial, sample = problem(*data)
        kernel = inference.default_kernel(sample, bandwidth)
        f = flow.ConditionalFlow(initial, sample, kernel, rank=10)
        end = flow.solve(f, stop=flow.ScoreBelow(threshold), tolerance=TOLERANCE)
        return jnp.stack([ATE()(end.density), end.time])

    def batched(function):
        mapped = jax.vmap(function, (None, *[0] * 6))
        return jax.jit(lambda bandwidth: mapped(bandwidth, thresholds, *batch))

    def value_and_slopes(*given):
        slopes, value = jax.jacfwd(lambda *given: (read(*given),) * 2, has_aux=True)(*given)
        return value, slopes

    forward = batched(value_and_slopes)
    expected = differences(lambda bandwidth: forward(bandwidth)[0], WIDTHS)
    assert np.abs(expected[:2]).min() > 0 and not expected[2].any()
    assert_close(forward(WIDTHS)[1], expected)
    assert_close(batched(jax.grad(lambda *args: read(*args)[0]))(WIDTHS), expected[:, 0])


def test_riesz_loss_has_an_exact_gradient():
    loss = inference.HeldOutRiesz(*problem(*arrays(1, n=120)), rank=8)
    both = jax.jit(lambda b, v: jax.jvp(loss, (b,), (v,)))
    gradient = np.array([both(WIDTHS, v)[1] for v in np.eye(2)])
    assert_close(gradient, differences(lambda b: both(b, WIDTHS)[0], WIDTHS))
    # The least possible loss is -E[w^2] = -(1 / e + 1 / (1 - e)) Var(Y), about -1 here.
    assert -2 < both(WIDTHS, WIDTHS)[0] < -0.3


def test_tuner_minimises_a_users_loss_and_keeps_its_history(capsys):
    target = jnp.array([0.5, 3.0])

    def loss(bandwidth):
        return jnp.sum(jnp.log(bandwidth / target) ** 2)

    tuning = inference.tune(loss, np.ones(2), optimizer=optax.sgd(0.3), steps=20, screen=False)
    np.testing.assert_allclose(tuning.bandwidth, target, rtol=1e-6)
    np.testing.assert_allclose(tuning.losses, jax.vmap(loss)(tuning.bandwidths), atol=1e-12)
    assert len(tuning.losses) == 20 and not capsys.readouterr().err  # It is no terminal.


def test_tuner_backs_away_from_a_failing_loss():
    def loss(bandwidth):
        return jnp.where(bandwidth > 2, jnp.nan, -bandwidth)

    assert 1.7 < inference.tune(loss, 1.0, progress=False).bandwidth <= 2
    with pytest.raises(ValueError, match="not finite"):
        inference.tune(loss, 3.0, progress=False)


def test_the_closed_form_loss_follows_the_solved_flow_and_has_its_gradient():
    initial, sample = problem(*arrays(2, n=200, continuous=True), nodes=32)
    halves = jnp.arange(200) % 2
    stop = flow.ScoreBelow(1e-6)

    def closed(logs, clever=1.0):
        values = jnp.exp(logs)
        weights = KernelWeights(clever, values[2], *(clever * values[3:]))
        kernel = inference.default_kernel(sample, values[:2])
        shared = sample_features(sample, kernel, arms=2, rank=8)
        pair = {"outcome": shared, "propensity": shared}
        regression = factor_regressions(initial, sample, pair, None)["outcome"]
        names = "values", "nodes", "group", "response", "at_risk", "subject_weights"
        held = HeldOutRegression(
            points=sample.covariates,
            landmarks=jnp.arange(32),
            halves=halves,
            clever=_outcome_covariates(initial, sample, Defaults()),
            masses=regression.records.masses,
            fields={name: getattr(regression, name) for name in names},
        )
        return held_out_loss(held, kernel, weights, stop, exact=False)

    at = np.log([*WIDTHS, 1.0, 0.3, 0.1])
    loss = jax.jit(closed)
    expected = differences(lambda logs: loss(logs, 1.0), at, step=0.02)
    assert np.abs(jax.jit(jax.grad(closed))(at) - expected).max() < 0.05 * np.linalg.norm(expected)
    solved = inference.HeldOutLikelihood(initial, sample, halves=halves, stop=stop)
    assert loss(at, 0.0) == pytest.approx(
        float(jax.jit(lambda: solved(jnp.asarray(WIDTHS)))()), rel=0.05
    )


def test_debias_has_a_gradient_in_the_kernels_weights_even_with_a_part_off():
    data = problem(*arrays(3, n=100))

    def effect(values):
        names = ("covariates", "log_odds", "inverse_probability")
        weights = dict(zip(names, values, strict=True))
        return ATE()(
            inference.debias(*data, rank=8, kernel_weights=weights, tolerance=TOLERANCE).density
        )

    at = np.array([0.5, 0.3, 0.0])
    both = jax.jit(lambda w, v: jax.jvp(effect, (w,), (v,)))
    gradient = np.array([both(at, v)[1] for v in np.eye(3)])
    assert gradient[2] == 0
    assert_close(gradient[:2], differences(lambda w: both(np.append(w, 0), at)[0], at[:2]))

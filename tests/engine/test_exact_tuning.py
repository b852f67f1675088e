"""The tuner's loss through diffrax's solve and its event, and the linearised one beside it."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

from kdpe_jax._defaults import Defaults
from kdpe_jax.estimation import _options, _tuning
from kdpe_jax.inference import value_and_gradient
from tests.engine.studies import STUDIES

# A differentiated solve is slow to compile and to run, so it has few features and steps.
BRIEF = Defaults(tuning_landmarks=12, tuning_steps=2)


@pytest.mark.parametrize("design", ["point", "survival", "longitudinal"])
def test_in_each_family_the_fast_loss_follows_the_real_one_and_that_its_differences(design, x64):
    fit = STUDIES[design].fit(wave=2)
    own = fit._repeats[0].design
    own = type(own)(own.data, own.predictions, own.recipe._replace(defaults=BRIEF))
    weights = own.recipe.kernel.weights
    first = list(_tuning._tunable(own))[:1]
    exact, quick = (
        _tuning._losses(own, first, weights, np.random.default_rng(0), exact=flag)[0][0]
        for flag in (True, False)
    )
    widths = [0.7 if name == "x1" else 2 for name in fit.bandwidth]
    position = np.log([*widths, 0.3, 0.3, 0.02])
    value, gradient = jax.device_get(value_and_gradient(exact, position))
    rough, rough_gradient = jax.device_get(value_and_gradient(quick, position))
    length = np.linalg.norm(gradient)
    assert value < 0 and rough == pytest.approx(value, rel=0.2)
    assert rough_gradient @ gradient > 0.95 * length * np.linalg.norm(rough_gradient)
    step = 0.02 * gradient / length
    ahead, behind = (float(value_and_gradient(exact, position + s)[0]) for s in (step, -step))
    assert (ahead - behind) / 0.04 == pytest.approx(length, rel=0.02)


def test_a_fit_tunes_through_the_real_flow_on_request(monkeypatch):
    among = _options.Options.among

    @functools.wraps(among)
    def brief(arguments):
        return dataclasses.replace(among(arguments), defaults=BRIEF)

    monkeypatch.setattr(_options.Options, "among", brief)
    quick, exact = (STUDIES["point"].fit(wave=2, bandwidth=b) for b in ("tune", "tune-exact"))
    assert min(exact.bandwidth, key=exact.bandwidth.get) == "x1"
    losses = [fit.tuning["loss"].min() for fit in (quick, exact)]
    assert losses[0] != losses[1] and losses[0] == pytest.approx(losses[1], rel=0.1)

"""How many programs are compiled. Each costs a user a part of a second, or several."""

import dataclasses
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import kdpe_jax as kdpe
from kdpe_jax._defaults import Defaults
from kdpe_jax.flow import Gaussian, ScoreBelow, sample_features
from kdpe_jax.inference import factor_regressions, run_flows
from tests.helpers import arrays, problem

NEW_PROCESS = """
import collections, json, sys, jax, numpy as np, kdpe_jax as kdpe
from tests.helpers import study

kdpe.enable_cache(sys.argv[1])
events = collections.Counter()
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **k: events.update([name]))

def count(table):
    events.clear()
    fit = kdpe.fit(table, treatment="a", outcome="y")
    str(fit)
    names = "core/compile/backend_compile_duration", "compilation_cache/cache_retrieval_time_sec"
    return [events["/jax/" + name] for name in names] + [fit.summary()["se"].sum()]

other = study(1, 410, binary=True).assign(x2=lambda t: t["x2"] > 0).rename(columns={"x1": "age"})
other["a"] = other["a"].map({0: "no", 1: "yes"})
counts = [count(study(0, 300)), count(other)]
jax.clear_caches()
kdpe.enable_cache(sys.argv[1])
print(json.dumps([*counts, count(study(0, 300))]))
"""


def test_a_first_report_compiles_few_programs_and_the_next_table_none(tmp_path):
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    line = [sys.executable, "-c", NEW_PROCESS, str(tmp_path)]
    root = Path(__file__).parents[2]
    done = subprocess.run(line, capture_output=True, text=True, env=plain, cwd=root)
    assert done.returncode == 0, done.stderr
    (first, read, errors), (second, *_), (forgotten, read_again, same) = json.loads(done.stdout)
    assert 0 < first <= 15 and read == 0 and second == 0
    assert forgotten == read_again > 0 and same == errors


def test_a_cache_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Cannot keep programs in .*file"):
        kdpe.enable_cache(tmp_path / "file")
    for folder in ("", "gs://bucket/programs"):
        with pytest.raises(ValueError, match="folder must be the path"):
            kdpe.enable_cache(folder)


@pytest.fixture
def compilations():
    names = []

    def listen(event, _, fun_name=None, **others):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_more_regressions_compile_nothing_more_and_flow_as_they_would_alone(x64, compilations):
    initial, sample = problem(*arrays(0, n=70))
    shared = sample_features(sample, Gaussian(2.0), arms=2, rank=8)
    rng = np.random.default_rng(0)
    pair = factor_regressions(initial, sample, {"outcome": shared, "propensity": shared}, None)
    regressions = {}
    for count in range(6):
        regression = pair["propensity" if count % 2 else "outcome"]
        clever = rng.normal(size=(*regression.records.masses.shape[:2], count))
        features = shared.with_clever(jax.device_put(clever), 0.5) if count else shared
        regressions[str(count)] = dataclasses.replace(
            regression, records=regression.records._replace(features=features)
        )
    compilations.clear()
    run_flows({"0": regressions["0"]}, {}, defaults=Defaults(), aligned=True)
    assert len(compilations) == 2
    padded = run_flows(regressions, {}, defaults=Defaults(), aligned=True)
    run_flows(
        regressions, {"stop": ScoreBelow(np.asarray(1e-3))}, defaults=Defaults(), aligned=True
    )
    assert padded.all_converged() and len(compilations) == 2

    ours = padded.fits["3"]
    alone = run_flows({"3": regressions["3"]}, {}, defaults=Defaults()).fits["3"]
    for part in ("masses", "matrix", "residuals"):
        found = getattr(ours, part)
        expected = getattr(alone, part)
        assert found.shape == expected.shape
        np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())

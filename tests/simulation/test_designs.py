"""A compiled study of each design, against that design's own fits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import expit, ndtri
from scipy import integrate, special, stats
from sklearn.base import BaseEstimator

import kdpe_jax as kdpe
from kdpe_jax import baselines, dgps, learners
from kdpe_jax.simulation import _program
from kdpe_jax.simulation._drawn import arrays_of
from kdpe_jax.simulation.learners import AbstractTaskLearner
from kdpe_jax.simulation.learners._learner import Exercise
from kdpe_jax.simulation.learners._products import products


class Fixed(BaseEstimator):
    """It learns nothing, so both paths start from the same predictions."""

    def __init__(self, slope):
        self.slope = slope

    def fit(self, x, y, sample_weight=None):
        self.classes_ = np.unique(y)
        return self

    def predict(self, x):
        return special.expit(self.slope * np.tanh(x[:, 0]))

    def predict_proba(self, x):
        return np.column_stack([1 - self.predict(x), self.predict(x)])


class FixedInJax(AbstractTaskLearner):
    _margin = 0.0
    slope: float

    def __call__(self, sample, arms):
        raise NotImplementedError

    def _held_out(self, exercise):
        values = expit(self.slope * jnp.tanh(exercise.x[:, :1, None]))
        return jnp.repeat(values, exercise.levels, axis=1)


def period(k):
    return {
        f"L{k}": lambda t, u: ndtri(u) + 0.5 * t["W"],
        f"A{k}": lambda t, u: u < expit(t[f"L{k}"]),
        f"C{k}": lambda t, u: u < 0.1,
        f"D{k}": lambda t, u: u < 0.1,
        f"Y{k}": lambda t, u: u < 0.2 - 0.15 * t[f"A{k}"] + t[f"C{k}"],
    }


RISKS = dgps.Equations(
    {"W": lambda t, u: ndtri(u)} | period(1) | period(2) | {"Y3": lambda t, u: u < 0.1},
    treatments=["A1", "A2", "A2"],
    event=["Y1", "Y2", "Y3"],
    competing=["D1", "D2", None],
    censored=["C1", "C2", None],
    baseline=["W"],
    time_varying=[["L1"], ["L2"], []],
    policies={"always": 1, "late": [0, lambda t, a: jnp.where(t["L2"] > 0, 1, t[a])]},
)
EVERY = [baselines.ULFS(), baselines.AIPW(), baselines.TMLE(), baselines.Unadjusted()]
CURVE = [kdpe.ATE(), kdpe.DoseEffect(treated=1, control=0)]
# The process, its options, and the slope of its probabilities. A steep one makes the start borrow.
CASES = {
    "survival": (dgps.CompetingRisks(), {"methods": EVERY[:2]}, 0.4),
    "longitudinal": (RISKS, {"methods": [*EVERY, baselines.IPW(), baselines.SDR()]}, 0.4),
    "dose": (dgps.DoseResponse(), {"methods": EVERY[:2], "estimands": CURVE}, 0.4),
    "mediation": (dgps.Mediated(), {"methods": EVERY}, 0.4),
    "instrument": (dgps.Encouragement(), {"methods": EVERY[:1]}, 4.0),
}


@pytest.fixture
def programs(monkeypatch):
    """The arguments that each study's program was last compiled for."""
    found = []
    arguments = _program.Program.arguments
    monkeypatch.setattr(
        _program.Program, "arguments", lambda *a: found.append(arguments(*a)) or found[-1]
    )
    return found


def check_lowering_for_cuda(arguments):
    with jax.enable_x64(True):
        program = jax.jit(_program.vmapped, static_argnums=0)
        text = jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()
    calls = set(re.findall(r"custom_call @([\w$.]+)", text))
    assert calls and all(call.startswith(("cu", "Sharding", "xla.sdy")) for call in calls), calls
    assert "callback" not in text and "outfeed" not in text and "stablehlo.send" not in text


@pytest.mark.parametrize("design", CASES)
def test_a_padded_program_gives_what_fits_do_and_lowers_for_cuda(design, programs):
    process, options, slope = CASES[design]
    options = options | {"replicates": 1, "jobs": 1}
    compiled = kdpe.simulate(process, n=[400, 500], learner=FixedInJax(slope), **options)
    assert len(programs) == 1
    check_lowering_for_cuda(programs[0])

    roles = ["outcome", "treatment", *["instrument"] * (design == "instrument")]
    roles += ["censoring"] * (design in ("survival", "longitudinal"))
    given = {f"{role}_learner": Fixed(slope) for role in roles}
    fits = kdpe.simulate(process, n=400, learner=learners.ScikitLearn(**given), **options).estimates
    own = compiled.estimates.query("n == 400").reset_index()
    assert own["converged"].all() and fits["converged"].all()
    # A curve's pairs are random, and shape a dose's features. So are SDR's folds.
    is_random = own["estimand"].str.startswith("Dose") | (own["method"] == "sdr")
    allowed = np.where(is_random, 0.3, 0.05 if design == "dose" else 1e-3) * fits["se"] + 1e-9
    for column in ("value", "se"):
        assert np.all((own[column] - fits[column]).abs() < allowed), (own, fits)


def test_a_study_of_one_treatment_lowers_for_cuda_with_its_network_and_tuner(programs, monkeypatch):
    class Lowered(Exception):
        pass

    def stop():
        raise Lowered

    monkeypatch.setattr(_program, "_jitted", stop)
    methods = [baselines.ULFS(bandwidth="tune"), baselines.TMLE()]
    with pytest.raises(Lowered):
        kdpe.simulate(
            dgps.DGP1(),
            n=50,
            chunk=1,
            methods=methods,
            learner=learners.Network(),
            precision="mixed",
        )
    check_lowering_for_cuda(programs[0])


def test_a_sample_that_lacks_a_cause_keeps_the_pilots_codes():
    pilot = dgps.CompetingRisks()._pilot()
    table = dgps.CompetingRisks().table(200).query("event != 1")
    arrays = arrays_of(pilot.kind.read(table, pilot.roles, None), pilot.data)
    assert np.array_equal(arrays["event"], table["event"])


def test_true_values_match_closed_forms():
    def truths(process, *estimands):
        return [process.truth(estimand) for estimand in estimands]

    natural = truths(dgps.Mediated(), kdpe.IndirectEffect(), kdpe.DirectEffect(under=1))
    assert natural == pytest.approx([0.8 * 0.6, 0.4 + 0.3 * 0.6], abs=1e-4)
    # E[Y(d)] is d - 0.15 d^2 and a constant. The dose's mean is 0.16.
    dose = truths(dgps.DoseResponse(), kdpe.ATE(), kdpe.DoseEffect(treated=2, control=0, degree=2))
    assert dose == pytest.approx([0.5 - 0.15 * (0.16 + 0.25), 2 - 0.6], abs=1e-3)
    assert dgps.Feedback().truth(kdpe.ATE()) == pytest.approx(-0.6 - 0.8 * 0.75, abs=1e-6)
    assert dgps.Encouragement().truth(kdpe.LATE()) == pytest.approx(1.2, abs=1e-3)
    uptake = integrate.quad(
        lambda v: special.expit(1.5 + v) * stats.norm.pdf(v, 0, 1.25**0.5), -9, 9
    )
    assert dgps.Encouragement().truth(kdpe.FirstStage()) == pytest.approx(
        2 * uptake[0] - 1, abs=1e-3
    )
    assert RISKS.truth(kdpe.Risk("always", at=2)) == pytest.approx(0.045 * (1 + 0.855), abs=1e-3)


@pytest.mark.parametrize("offer", [0, 1])
def test_the_true_late_is_the_compliers_even_if_the_instrument_is_not_valid(offer):
    # Those with x over 0.4 comply, those under 0.1 defy, and the offer itself adds 0.5.
    columns = {
        "x": lambda t, u: u,
        "z": lambda t, u: u < 0.5,
        "a": lambda t, u: jnp.where(t["z"] == offer, t["x"] > 0.4, t["x"] < 0.1),
        "y": lambda t, u: t["a"] * t["x"] + 0.5 * (t["z"] == offer) + ndtri(u),
    }
    process = dgps.Equations(columns, instrument="z", treatment="a", outcome="y", covariates=["x"])
    estimands = [kdpe.LATE(), kdpe.ComplierMean(0), kdpe.IntentionToTreat(treated=offer)]
    truths = list(map(process.truth, estimands))
    assert truths == pytest.approx([0.7, 0.25, 0.5 + 0.42 - 0.005], abs=2e-3)


@pytest.mark.parametrize("learner", [learners.SplineRidge(knots=4), learners.Network(steps=60)])
def test_a_learner_holds_out_all_of_a_subjects_records(learner, x64):
    rng = np.random.default_rng(0)
    x = np.tile(rng.normal(size=(200, 2)), (2, 1))
    # As for a dose: the second block of records is only predicted.
    known = 1.0 * (np.arange(400) < 200)

    @jax.jit
    def predictions(target):
        exercise = Exercise(
            x=jnp.asarray(x),
            arms=jnp.zeros(400, int),
            target=target[:, None],
            weights=jnp.asarray(known),
            subjects=np.arange(400) % 200,
            people=jnp.array(200),
            classify=jnp.array(True),
            levels=1,
            smooth=(True, True),
        )
        return learner._held_out(learner._padded(exercise))[:, 0, 0]

    probability = special.expit(2 * x[:, 0])
    target = known * (rng.random(400) < probability)
    before = np.asarray(predictions(target))
    target[7] = 1 - target[7]
    change = np.abs(predictions(target) - before)
    assert np.sqrt(np.mean((before - probability) ** 2)) < 0.15
    assert change[[7, 207]].max() < 0.01 * change.max()


def test_the_search_finds_the_products_behind_either_target_and_few_others():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1200, 12)).astype(np.float32)
    hidden = np.column_stack([x[:, 2] * x[:, 9], x[:, 5] ** 2])
    targets = x[:, :2] + 0.3 * hidden + rng.normal(size=(1200, 2))
    # Rows of weight 0 follow another law.
    weights = np.float32(np.arange(1200) < 800)
    targets[800:] += 5 * x[800:, :1] * x[800:, 1:2]
    found = np.asarray(jax.jit(products)(x, np.float32(targets), weights))
    correlations = np.corrcoef(found[:, :2].T, hidden.T)[:2, 2:]
    assert correlations.max(axis=0) == pytest.approx(1, abs=1e-5)
    assert np.abs(found.T @ (x[:, 0] * x[:, 1]) / 1200).max() < 0.3
    assert not found[:, -1].any()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"mediators": None}, TypeError, "use kdpe.dgps.DGP"),
        ({"covariates": None}, TypeError, "needs covariates="),
        ({"cluster": "x"}, TypeError, "takes no cluster="),
        ({"mediators": ["x"], "covariates": ["m"]}, ValueError, "order of time"),
        ({"outcome": "z"}, ValueError, "no column 'z'"),
        ({"m": lambda t, u: np.sin(u)}, TypeError, "equation of 'm'.*jax.numpy"),
        ({"m": lambda t, u: u if t["a"] else 0}, TypeError, "equation of 'm'.*jnp.where"),
        ({"m": lambda t, u: u + np.random.default_rng().random()}, ValueError, "of its own"),
        ({"m": lambda t, u: t["y"]}, TypeError, r"from the columns \['x', 'a'\]"),
        ({"m": lambda t, u: u - u.mean()}, ValueError, "'m'.*other people's rows"),
        ({"m": lambda t, u: jnp.log(u - 0.5)}, ValueError, "'m'.*not always finite"),
    ],
)
def test_mistakes_in_equations_are_named(change, error, message):
    columns = {
        "x": lambda t, u: u,
        "a": lambda t, u: u < 0.5,
        "m": lambda t, u: u,
        "y": lambda t, u: u,
    }
    given = {"treatment": "a", "mediators": ["m"], "outcome": "y", "covariates": ["x"]} | change
    columns["m"] = given.pop("m", columns["m"])
    with pytest.raises(error, match=message):
        dgps.Equations(columns, **{k: v for k, v in given.items() if v is not None}).truth(
            kdpe.ATE()
        )

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, softmax

from kdpe_jax.nuisance import Overlap, mean_shifts, shifted
from kdpe_jax.nuisance._borrowing import _mixture

N = 3000


def study(effect, steepness=3.0, noise=0.3):
    """An index, the overlap along it, the arms' true means and an outcome."""
    rng = np.random.default_rng(0)
    index = rng.normal(size=N)
    propensity = expit(steepness * index)
    arm = rng.binomial(1, propensity)
    means = np.tanh(index)[:, None] + np.arange(2) * effect(index)[:, None]
    overlap = Overlap(arm, np.column_stack([1 - propensity, propensity]), np.ones(N))
    return index, overlap, means, means[np.arange(N), arm] + noise * rng.normal(size=N)


def mean_effect(means):
    return np.mean(means[:, 1] - means[:, 0])


def test_nothing_is_borrowed_with_good_overlap_even_for_a_rare_arm():
    _, overlap, means, y = study(np.ones_like, steepness=0.5)
    assert mean_shifts(overlap, means, y, None) == []
    rare = overlap._replace(probability=np.tile([0.99, 0.01], (N, 1)))
    assert mean_shifts(rare, means, y, None) == []


@pytest.mark.parametrize("effect", [lambda u: 1 + u, lambda u: u**2], ids=["line", "bend"])
def test_an_effect_that_the_data_bear_out_is_kept(effect):
    _, overlap, means, y = study(effect)
    start, *_ = mean_shifts(overlap, means, y, None)
    assert abs(mean_effect(start)) < 0.08


def test_a_bend_that_they_do_not_is_dropped_and_noise_leaves_more_unsettled():
    distances = []
    for noise in (0.3, 1.5):
        index, overlap, means, y = study(np.ones_like, noise=noise)
        strayed = means + (np.arange(2) - overlap.probability[:, 1:]) * index[:, None] ** 2
        start, rival, _ = mean_shifts(overlap, strayed, y, None)
        assert mean_effect(strayed) > 1.9 and abs(mean_effect(strayed + start) - 1) < 0.5 * noise
        distances.append(mean_effect(rival - start))
    assert 0 < 2 * distances[0] < distances[1]


def test_a_slope_within_a_narrow_overlap_is_not_carried_to_those_who_are_never_treated():
    rng = np.random.default_rng(4)
    modifier = rng.normal(size=N)
    propensity = np.where(np.arange(N) % 3, expit(0.3 * modifier), 1e-5)
    arm = rng.binomial(1, propensity)
    means = np.outer(1 + 2 * modifier, [0, 1])
    overlap = Overlap(arm, np.column_stack([1 - propensity, propensity]), np.ones(N))
    start, *_ = mean_shifts(overlap, means, means[np.arange(N), arm] + rng.normal(size=N), None)
    assert abs(mean_effect(start)) < 0.15


def test_the_second_rival_sets_the_two_ends_against_each_other():
    index, overlap, means, y = study(np.ones_like)
    start, _, rival = mean_shifts(overlap, means, y, None)
    low, high = (mean_effect((rival - start)[end]) for end in (index < -1.5, index > 1.5))
    assert low < 0 < high and abs(mean_effect(rival - start)) < 0.1 * high


def test_of_three_ordered_arms_a_bend_is_not_removed_twice():
    """All share one curve, which the predictions give to the first alone."""
    rng = np.random.default_rng(3)
    index = rng.normal(size=N)
    probability = softmax(np.outer(index, [-2.5, 0, 2.5]), axis=1)
    arm = (rng.random((N, 1)) > probability.cumsum(axis=1)).sum(axis=1)
    curve = np.minimum(index + 0.5, 0) ** 2
    means = np.outer(curve, [1, 0, 0])
    y = curve + 0.5 * rng.normal(size=N)
    start, *_ = mean_shifts(Overlap(arm, probability, np.ones(N)), means, y, None)
    np.testing.assert_allclose(
        (means + start)[index < -1].mean(axis=0), curve[index < -1].mean(), atol=0.3
    )


def test_units_the_order_of_arms_and_rows_of_no_weight_do_not_matter():
    _, overlap, means, y = study(np.cos)
    overlap = overlap._replace(weights=1.0 * (np.arange(N) % 3))
    shifts = np.array(mean_shifts(overlap, means, y, None))
    other_y = np.where(overlap.weights > 0, 5 + 1000 * y, -1e6)
    scaled = mean_shifts(overlap, 5 + 1000 * means, other_y, None)
    np.testing.assert_allclose(scaled, 1000 * shifts, atol=1e-3)
    swapped = Overlap(1 - overlap.arm, overlap.probability[:, ::-1], overlap.weights)
    np.testing.assert_allclose(
        mean_shifts(swapped, means[:, ::-1], y, None)[0][:, ::-1], shifts[0], atol=1e-6
    )


def test_of_several_arms_each_that_lacks_rows_has_a_rival_and_jax_agrees(x64):
    rng = np.random.default_rng(1)
    index = rng.normal(size=N)
    probability = softmax(np.outer(index, [0, 0, 3]) + [0, 0, -4], axis=1)
    arm = (rng.random((N, 1)) > probability.cumsum(axis=1)).sum(axis=1)
    risks = expit(index[:, None] + [0, 0.5, 1])
    y = np.where(np.arange(N) % 10, rng.random(N) < risks[np.arange(N), arm], np.nan)
    overlap = Overlap(arm, probability, np.ones(N))
    assert list(overlap.lacking()) == [2]
    start, rival, other = mean_shifts(overlap, risks, y, (0, 1))
    moved = shifted(risks, rival, (0, 1)).mean(axis=0) - shifted(risks, start, (0, 1)).mean(axis=0)
    assert moved[2] > 5 * np.abs(moved[:2]).max()
    traced = jax.jit(lambda *given: mean_shifts(*given, (0, 1)))(overlap, risks, y)
    np.testing.assert_allclose(traced, [*[start] * 5, rival, other], atol=1e-6)


def test_the_mixture_is_bayes_rule():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(12, 3))
    y = x @ [1, 0, -0.5] + rng.normal(size=12)
    sizes = np.array([[0.2, 0.2, 1], [2, 1, 0.5]])
    mean, covariance = _mixture(x.T @ x, x.T @ y, sizes)
    # By importance sampling from the prior.
    draws = np.vstack([size * rng.normal(size=(200_000, 3)) for size in sizes])
    weights = softmax(stats.norm.logpdf(y - draws @ x.T).sum(axis=1))
    np.testing.assert_allclose(mean, weights @ draws, atol=0.01)
    np.testing.assert_allclose(covariance, np.cov(draws.T, aweights=weights), atol=0.005)

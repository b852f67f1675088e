"""The picture of the flow at work, for docs/method.md."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import kdpe_jax as kdpe
from kdpe_jax import flow

_PICTURE = Path(__file__).parents[1] / "docs" / "images" / "flow-at-work.png"
_ROWS = 4000


def _risk(x: np.ndarray, a: np.ndarray | int) -> np.ndarray:
    return expit(0.7 * a + 1.5 * np.cos(2 * x) - 0.3)


def _problem(x: np.ndarray, rng: np.random.Generator) -> flow.ConditionalFlow:
    """Main-terms learners, and the Gaussian kernel alone."""
    a = 1 * (rng.random(_ROWS) < expit(np.cos(2 * x)))
    y = 1 * (rng.random(_ROWS) < _risk(x, a))
    outcome = LogisticRegression().fit(np.column_stack([x, a]), y)
    risks = [outcome.predict_proba(np.column_stack([x, 0 * a + arm]))[:, 1] for arm in (0, 1)]
    propensity = LogisticRegression().fit(x[:, None], a).predict_proba(x[:, None])
    sample = flow.Sample(jnp.asarray(x[:, None]), jnp.asarray(a), jnp.asarray(y, float))
    initial = flow.initial_density(
        sample, propensity=jnp.asarray(propensity), outcome_mean=jnp.column_stack(risks)
    )
    return flow.ConditionalFlow(initial, sample, flow.Gaussian(1.4), rank=16)


def main() -> None:
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(-2, 2, _ROWS))
    with jax.enable_x64(True):
        problem = _problem(x, rng)
        trace = flow.solve(problem, tolerance=1e-4).trace
        taken = np.isfinite(trace.time)
        densities = [problem.density(theta) for theta in trace.coefficients[taken]]
        effects = np.array([kdpe.ATE()(density) for density in densities])
        curves = np.array([density.outcome_mean[:, 1] for density in densities])
        time = np.asarray(trace.time)[taken]
        score = np.asarray(trace.score)[taken]

    figure, (fits, estimate, left) = plt.subplots(1, 3, figsize=(10, 3.1), layout="constrained")
    fits.plot(x, curves[1:-1:4].T, color="C0", alpha=0.15, linewidth=1)
    fits.plot(x, curves[0], color="C1", label="initial fit")
    fits.plot(x, curves[-1], color="C0", label="end of the flow")
    fits.plot(x, _risk(x, 1), "k--", label="truth")
    fits.set(xlabel="confounder $x$", ylabel=r"risk if treated, $\mu_t(1, x)$")
    fits.legend(frameon=False, fontsize="small", handlelength=1.5, loc="lower center")
    estimate.semilogx(time[1:], effects[1:])
    estimate.axhline(np.mean(_risk(x, 1) - _risk(x, 0)), color="k", linestyle="--", label="truth")
    estimate.set(xlabel="time $t$", ylabel=r"average effect, $\Psi(P_t)$")
    estimate.legend(frameon=False)
    left.loglog(time[1:], score[1:])
    left.axhline(0.01 / _ROWS**2, color="k", linestyle=":", label=r"threshold $\delta_n$")
    left.set(xlabel="time $t$", ylabel="score, $P_n D(p_t)$")
    left.legend(frameon=False)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(_PICTURE, dpi=110)


if __name__ == "__main__":
    main()

"""A data-generating process, and its true values."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from scipy.stats import qmc

from .._support import require_unforked
from ..flow import Density, Sample, compiled
from ..inference import Estimand, OddsRatio, QuantileEffect, label


@final
class DGP(eqx.Module):
    """A data-generating process, written for one row with `jax.numpy`.

    Covariates are a function of uniform numbers, which lets one definition serve both for
    drawing samples and for integrating true values.

    Args:
        covariates: Maps `dimension` independent uniforms on (0, 1) to a vector x.
        propensity: Maps x to P(A = 1 | x), or to a vector with each arm's probability.
        outcome_mean: Maps x and an arm (0.0, 1.0, ...) to E[Y | a, x].
        dimension: How many uniforms a row needs.
        noise: The standard deviation of a normal outcome. None for a binary outcome.
        observe: Maps x to the covariates that the analyst sees, if those differ.
        name: For reports.

    Examples:
        >>> trial = kdpe.dgps.DGP(
        ...     dimension=1,
        ...     covariates=lambda uniforms: uniforms,
        ...     propensity=lambda x: 0.5,
        ...     outcome_mean=lambda x, a: 0.2 + 0.6 * a * x[0],
        ... )
        >>> round(trial.truth(kdpe.ATE()), 2)
        0.3
    """

    covariates: Callable[[Array], Any] = eqx.field(kw_only=True)
    propensity: Callable[[Array], Any] = eqx.field(kw_only=True)
    outcome_mean: Callable[[Array, Array], Any] = eqx.field(kw_only=True)
    dimension: int = eqx.field(default=1, kw_only=True)
    noise: float | None = eqx.field(default=None, kw_only=True)
    observe: Callable[[Array], Any] | None = eqx.field(default=None, kw_only=True)
    name: str = eqx.field(default="DGP", kw_only=True)

    def _check_indices(self) -> None:
        # JAX clamps an index that is out of range, where NumPy raises.
        def shape(function: Callable[[Any], Any], given: np.ndarray) -> tuple[int, ...]:
            return jax.eval_shape(lambda: jnp.atleast_1d(jnp.asarray(function(given)))).shape

        middle = functools.partial(np.full, fill_value=0.5)
        with jax.enable_x64(True), contextlib.suppress(AttributeError, TypeError):
            try:
                x = middle(shape(self.covariates, middle(self.dimension)))
                for function in filter(None, (self.propensity, self.observe)):
                    shape(function, x)
                shape(lambda x: self.outcome_mean(x, jnp.zeros(())), x)
            except IndexError as error:
                raise ValueError(
                    f"A function of {self.name} reads past the end of its argument ({error}). "
                    f"`covariates` gets `dimension` uniforms, now {self.dimension}, and the others "
                    "get what it returns."
                ) from None

    def _row(self, uniforms: Array) -> tuple[Array, Array, Array]:
        x = jnp.atleast_1d(jnp.asarray(self.covariates(uniforms), float))
        chance = jnp.ravel(jnp.asarray(self.propensity(x), float))
        chance = jnp.concatenate([1 - chance, chance]) if len(chance) == 1 else chance
        arms = jnp.arange(len(chance), dtype=float)
        means = jax.vmap(lambda a: jnp.asarray(self.outcome_mean(x, a), float).reshape(()))(arms)
        return x if self.observe is None else jnp.atleast_1d(self.observe(x)), chance, means

    def draw(self, key: PRNGKeyArray, n: int) -> Sample:
        """`n` rows. Works under `jit` and `vmap`, and needs float64."""
        uniforms = jax.random.uniform(key, (n, self.dimension + 2), minval=1e-16)
        x, chance, means = jax.vmap(self._row)(uniforms[:, 2:])
        arm = (uniforms[:, :1] > jnp.cumsum(chance, axis=1)[:, :-1]).sum(axis=1)
        mean = means[jnp.arange(n), arm]
        if self.noise is None:
            return Sample(x, arm, uniforms[:, 1] < mean)
        return Sample(x, arm, mean + self.noise * jax.scipy.special.ndtri(uniforms[:, 1]))

    def table(self, n: int, *, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
        """One replicate of `simulate`, with the columns x1, x2, ..., a and y."""
        require_unforked()
        self._check_indices()
        with jax.enable_x64(True):
            sample = draw_replicates(self, n, np.asarray(seed), np.array([replicate]))
            x, a, y = (
                np.asarray(v)[0] for v in (sample.covariates, sample.treatment, sample.outcome)
            )
        return pd.DataFrame(
            dict(zip(column_names(x.shape[1]), x.T, strict=True)) | {"a": a, "y": y}
        )

    def truth(self, estimand: Estimand) -> float:
        """The true value: by Gauss-Legendre quadrature up to dimension 2, then by Sobol points."""
        require_unforked()
        require_defined(self, estimand)
        with jax.enable_x64(True):
            return float(estimand(true_density(self)))


def column_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


@compiled
def draw_replicates(
    dgp: DGP, n: int, seed: np.ndarray | Array, indices: np.ndarray | Array
) -> Sample:
    """Each replicate depends on the seed and its own index, and on nothing else."""
    return jax.vmap(lambda i: dgp.draw(jax.random.fold_in(jax.random.key(seed), i), n))(indices)


@compiled
def _rows(dgp: DGP, uniforms: Any) -> tuple[Array, Array, Array]:
    try:
        return jax.vmap(dgp._row)(uniforms)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"Write the functions of {dgp.name} with jax.numpy, and jnp.where in place of `if`."
        ) from error


def require_defined(dgp: DGP, estimand: Estimand) -> None:
    if isinstance(estimand, QuantileEffect if dgp.noise is None else OddsRatio):
        kind = "binary" if dgp.noise is None else "continuous"
        raise ValueError(
            f"{label(estimand)} is not defined for {dgp.name}, whose outcome is {kind}."
        )


def true_density(dgp: DGP) -> Density:
    """The law on a fine grid, in NumPy arrays. Call it inside `jax.enable_x64`."""
    dgp._check_indices()
    points, weights = _quadrature(dgp.dimension, 20 if dgp.noise is None else 16)
    x, chance, means = (np.asarray(part) for part in _rows(dgp, points))
    if not (np.isfinite(x).all() and np.isfinite(means).all()):
        raise ValueError(f"The covariates or outcome_mean of {dgp.name} are not always finite.")
    if not (np.all(chance >= 0) and np.allclose(chance.sum(axis=1), 1)):
        raise ValueError(f"The propensity of {dgp.name} must give probabilities that sum to 1.")
    if dgp.noise is None:
        if not np.all((means >= 0) & (means <= 1)):
            raise ValueError(
                f"The outcome_mean of {dgp.name} leaves [0, 1], so it is no risk. For a continuous "
                "outcome give `noise`."
            )
        nodes, masses = np.array([0.0, 1.0]), np.stack([1 - means, means], axis=-1)
    else:
        if not dgp.noise > 0:
            raise ValueError(f"noise must be positive, or None; got {dgp.noise}.")
        nodes, masses = _normal_law(means, dgp.noise)
    parts: Any = (x, weights, chance, masses, nodes)
    return Density(*parts, names=column_names(x.shape[1]))


def _normal_law(means: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    nodes, gap = np.linspace(means.min() - 7 * noise, means.max() + 7 * noise, 256, retstep=True)
    if gap > 1.25 * noise:
        # Too narrow for the grid to resolve: two nodes at least keep each mean exact.
        return nodes, np.maximum(1 - np.abs(nodes - means[..., None]) / gap, 0)
    masses = np.exp(-0.5 * ((nodes - means[..., None]) / noise) ** 2)
    return nodes, masses / masses.sum(axis=-1, keepdims=True)


def _quadrature(dimension: int, log2_points: int) -> tuple[np.ndarray, np.ndarray]:
    if dimension > 2:
        points = qmc.Sobol(dimension, bits=40, rng=0).random_base2(log2_points)
        return np.clip(points, 1e-16, None), np.full(len(points), 1 / len(points))
    # Panels shrink towards the ends, where the quantile function of an unbounded law is steep.
    tail = 10.0 ** -np.arange(3, 11)
    edges = np.unique([*np.linspace(0, 1, 401 if dimension == 1 else 41), *tail, *(1 - tail)])
    nodes, masses = np.polynomial.legendre.leggauss(8 if dimension == 1 else 5)
    width = np.diff(edges)[:, None]
    nodes, masses = (
        (edges[:-1, None] + width * (nodes + 1) / 2).ravel(),
        (width * masses / 2).ravel(),
    )
    index = np.indices((len(nodes),) * dimension).reshape(dimension, -1).T
    return nodes[index], masses[index].prod(axis=1)

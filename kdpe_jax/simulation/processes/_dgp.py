"""A data-generating process, and its true values."""

from collections.abc import Callable
from typing import Any, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from ...flow import Density, Sample
from ...inference import Estimand, OddsRatio, QuantileEffect, label, mismatch
from ..kinds import POINT, Kind
from ._process import Drawer, Outline, Truth, by_label
from ._rows import AbstractRowProcess, column_names, quadrature


@final
class DGP(AbstractRowProcess):
    """A data-generating process, written for one row with `jax.numpy`.

    Covariates are a function of uniform numbers, which lets one definition serve both for
    drawing samples and for integrating true values: by Gauss-Legendre quadrature up to dimension 2,
    and then by Sobol points. Its tables have the columns x1, x2, ..., a and y.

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

    def _law(self, x: Any, arm: Array) -> Array:
        return jnp.asarray(self.outcome_mean(x, arm), float).reshape(())

    def draw(self, key: PRNGKeyArray, n: int) -> Sample:
        """`n` rows. Works under `jit` and `vmap`, and needs float64."""
        x, arm, mean, uniform = self._draw_rows(key, n)
        if self.noise is None:
            return Sample(x, arm, uniform < mean)
        return Sample(x, arm, mean + self.noise * jax.scipy.special.ndtri(uniform))

    @property
    def roles(self) -> dict[str, Any]:
        """The arguments of `kdpe.fit`, beside a `table`."""
        return {"treatment": "a", "outcome": "y"}

    @property
    def _kind(self) -> Kind:
        return POINT

    @property
    def _drawer(self) -> Drawer:
        return self.draw

    def _outline(self, n: int) -> Outline:
        x, probability, _ = jax.eval_shape(lambda u: self._row(u), np.zeros(self.dimension))
        return Outline(tuple(range(probability.size)), column_names(x.size), self.noise is None)

    def _table(self, n: int, seed: int, replicate: int) -> pd.DataFrame:
        sample = self._first(n, seed, replicate)
        x = sample.covariates
        columns = dict(zip(column_names(x.shape[1]), x.T, strict=True))
        return pd.DataFrame(columns | {"a": sample.treatment, "y": sample.outcome})

    def _check(self) -> None:
        super()._check()
        if self.noise is not None and not self.noise > 0:
            raise ValueError(f"noise must be positive, or None; got {self.noise}.")
        with jax.enable_x64(True):
            self._rows_at(np.random.default_rng(0).random((256, self.dimension)))

    def _rows_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, probability, means = super()._rows_at(points)
        if self.noise is None and not np.all((means >= 0) & (means <= 1)):
            raise ValueError(
                f"The outcome_mean of {self.name} leaves [0, 1], so it is no risk. For a "
                "continuous outcome give `noise`."
            )
        return x, probability, means

    def _truth(self, estimands: dict[str, Estimand] | None) -> Truth:
        law = true_density(self)
        outline = self._outline(0)
        estimands = estimands or by_label(outline.usual_estimands())
        for estimand in estimands.values():
            require_defined(self, estimand)
        return Truth.at(law, estimands, outline.levels)


def require_defined(dgp: DGP, estimand: Estimand) -> None:
    if reason := mismatch(estimand, over_time=False):
        raise ValueError(reason)
    if isinstance(estimand, QuantileEffect if dgp.noise is None else OddsRatio):
        kind = "binary" if dgp.noise is None else "continuous"
        raise ValueError(
            f"{label(estimand)} is not defined for {dgp.name}, whose outcome is {kind}."
        )


def true_density(dgp: DGP) -> Density:
    """The law on a fine grid, in NumPy arrays. Call it inside `jax.enable_x64`."""
    dgp._check()
    points, weights = quadrature(dgp.dimension, log2_points=20 if dgp.noise is None else 16)
    x, probability, means = dgp._rows_at(points)
    if dgp.noise is None:
        nodes = np.array([0.0, 1.0])
        masses = np.stack([1 - means, means], axis=-1)
    else:
        nodes, masses = _normal_law(means, dgp.noise)
    # A density may hold NumPy's arrays, though its annotations name only JAX's.
    return Density(
        covariates=cast(Array, x),
        weights=cast(Array, weights),
        propensity=cast(Array, probability),
        outcome=cast(Array, masses),
        outcome_nodes=cast(Array, nodes),
        names=column_names(x.shape[1]),
    )


def _normal_law(means: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    nodes, gap = np.linspace(means.min() - 7 * noise, means.max() + 7 * noise, 256, retstep=True)
    if gap > 1.25 * noise:
        # Too narrow for the grid to resolve: two nodes at least keep each mean exact.
        return nodes, np.maximum(1 - np.abs(nodes - means[..., None]) / gap, 0)
    masses = np.exp(-0.5 * ((nodes - means[..., None]) / noise) ** 2)
    return nodes, masses / masses.sum(axis=-1, keepdims=True)

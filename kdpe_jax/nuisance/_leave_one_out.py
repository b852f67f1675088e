"""Ridge regression, cross-fitted in closed form. Pure JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..flow import eigenpairs, times

_PENALTIES = np.geomspace(0.1, 1e4, 11)


def leave_one_out(
    design: Float[Array, "rows features"],
    queries: Float[Array, "rows points features"],
    targets: Float[Any, "rows targets"],
    weights: Float[Any, " rows"],
    subjects: Any = None,
) -> Float[Array, "rows points targets"]:
    """Each row's queries, predicted by the ridge regression on all the other rows.

    Let A = X' W X + penalty, and let row i have the leverage h_i = w_i x_i' A^-1 x_i and the
    residual e_i. By the Sherman-Morrison formula, leaving it out lowers the prediction at q by
    w_i (q' A^-1 x_i) e_i / (1 - h_i). The penalty has the least sum of w_i (e_i / (1 - h_i))^2.

    Rows that share one of the `subjects` are left out together, by the sum of their own changes.
    That is exact if only one has weight. Products over rows are in the precision of the `design`.
    """
    centre = (weights @ targets / weights.sum())[None]
    values, vectors = eigenpairs(times(design.T * weights[None], design))
    rotated = times(vectors.T, design.T).T
    if design.dtype == jnp.float32:
        # Rounding swamps the least eigenvalues. Once rotated, each keeps digits of its own.
        single = rotated.astype(design.dtype)
        values, further = eigenpairs(times(rotated.T * weights[None], single))
        rotated = times(further.T, single.T).T
        vectors = vectors @ further
    moments = rotated.T @ (weights[:, None] * (targets - centre))

    # Every penalty is tried in two matrix products.
    shrink = 1 / (jnp.maximum(values, 0)[:, None] + _PENALTIES[None])
    leverage = weights[:, None] * (rotated**2 @ shrink)
    coefficients = shrink[..., None] * moments[:, None]
    residuals = (targets - centre)[:, None] - jnp.tensordot(rotated, coefficients, axes=1)
    residuals = residuals / (1 - leverage)[..., None]
    best = jnp.argmin(weights @ (residuals**2).sum(axis=-1))

    pulls = (weights[:, None] * residuals[:, best])[..., None] * rotated[:, None]
    if subjects is not None:
        pulls = jax.ops.segment_sum(pulls, subjects, len(pulls))[subjects]
    without = coefficients[:, best].T[None] - pulls * shrink[None, None, :, best]
    without = times(without, vectors.T.astype(design.dtype))
    return centre[None] + (queries[:, :, None] * without[:, None]).sum(axis=-1)

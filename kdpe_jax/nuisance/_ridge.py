"""Ridge-penalised least squares and logistic regression, on dense matrices.

They give scikit-learn's `RidgeCV` and `LogisticRegression` answers in a fraction of the time, and
touch no global state, so threads can run them side by side.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_softmax

_MOST_STEPS = 50


class Ridge(NamedTuple):
    """`slopes` are columns by targets."""

    intercept: np.ndarray
    slopes: np.ndarray
    penalty: float

    def predict(self, design: np.ndarray) -> np.ndarray:
        return self.intercept + design @ self.slopes


def ridge(
    design: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    penalties: np.ndarray,
    *,
    intercept: bool = True,
) -> Ridge:
    """The fit whose penalty has the least leave-one-out error. The intercept has none.

    With U the design in its principal axes and s their sums of squares, the coefficients on U are
    U' y / (s + penalty), so one eigendecomposition serves every penalty. A row's leverage h is the
    sum of U^2 / (s + penalty), plus its share in the intercept. Its left-out error is its residual
    over 1 - h, whose squares sum to PRESS (Allen, 1974).
    """
    share = weights / weights.sum() if intercept else np.zeros(len(weights))
    root = np.sqrt(weights)[:, None]
    centre = share @ design
    target_mean = share @ targets
    x = design - centre
    y = (targets - target_mean) * root
    x *= root
    # x x' and x' x have the same nonzero eigenvalues, so the smaller will do.
    wide = x.shape[1] > len(x)
    if wide:
        squares, vectors = np.linalg.eigh(x @ x.T)
        rotated = vectors * np.sqrt(np.maximum(squares, 0))
    else:
        squares, vectors = np.linalg.eigh(x.T @ x)
        rotated = x @ vectors
    shrink = 1 / (np.maximum(squares, 0)[:, None] + penalties)
    coefficients = shrink[..., None] * (rotated.T @ y)[:, None]
    residuals = y[:, None] - np.tensordot(rotated, coefficients, axes=1)
    leverage = share[:, None] + np.square(rotated, out=rotated) @ shrink
    left_out = residuals / np.maximum(1 - leverage, 1e-12)[..., None]
    press = (left_out**2).sum(axis=(0, 2))
    best = np.argmin(press)
    if wide:
        slopes = x.T @ (vectors @ (shrink[:, best, None] * (vectors.T @ y)))
    else:
        slopes = vectors @ coefficients[:, best]
    return Ridge(target_mean - centre @ slopes, slopes, float(penalties[best]))


def logistic(design: np.ndarray, y: np.ndarray, weights: np.ndarray, penalty: float) -> Ridge:
    """Minimise the weighted log loss plus `penalty` / 2 times the squared slopes, by Newton steps.

    With p the fitted probabilities, the gradient is X' w (p - y) + penalty beta and the Hessian is
    X' diag(w p (1 - p)) X + penalty. A step is halved until the loss falls. It predicts log odds.
    """
    centre = weights @ design / weights.sum()
    x = np.column_stack([np.ones(len(y)), design - centre])
    # The Hessian only steers, so single precision does. Its diagonal is raised past its rounding.
    rough = x.astype(np.float32)
    penalties = np.append(0, np.full(design.shape[1], penalty))

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        logits = x @ beta
        softplus = np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits)))
        return float(weights @ (softplus - y * logits) + penalties @ beta**2 / 2), expit(logits)

    beta = np.zeros(x.shape[1])
    beta[0] = np.log(weights @ y / (weights @ (1 - y)))
    value, probability = loss(beta)
    for _ in range(_MOST_STEPS):
        working_weights = weights * probability * (1 - probability)
        scaled = rough * np.sqrt(working_weights).astype(np.float32)[:, None]
        hessian = (scaled.T @ scaled).astype(float)
        hessian += np.diag(penalties + 1e-5 * np.diag(hessian) + 1e-12)
        gradient = (weights * (probability - y)) @ x + penalties * beta
        step = np.linalg.solve(hessian, gradient)
        # Twice the fall in the loss that is left, and the squared distance in standard errors.
        decrement = gradient @ step
        while (tried := loss(beta - step))[0] > value and gradient @ step > 1e-9:
            step /= 2
        beta = beta - step
        value, probability = tried
        if not decrement > 0.03:
            break
    return Ridge(beta[:1] - centre @ beta[1:], beta[1:, None], penalty)


def multinomial(
    design: np.ndarray, classes: np.ndarray, weights: np.ndarray, penalty: float
) -> Ridge:
    """As `logistic`, for an indicator of each of several `classes`. It predicts their logits.

    The Hessian would be too large to form, so L-BFGS is used, on slopes scaled by its diagonal.
    """
    centre = weights @ design / weights.sum()
    x = np.column_stack([np.ones(len(design)), design - centre])
    penalties = np.append(0, np.full(design.shape[1], penalty))[:, None]
    shares = weights @ classes / weights.sum()
    unit = 1 / np.sqrt((weights @ x**2)[:, None] * np.mean(shares * (1 - shares)) + penalties)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        beta = unit * flat.reshape(len(unit), -1)
        log_shares = log_softmax(x @ beta, axis=1)
        value = np.sum(penalties * beta**2) / 2 - weights @ (classes * log_shares).sum(axis=1)
        gradient = x.T @ (weights[:, None] * (np.exp(log_shares) - classes)) + penalties * beta
        return value, (unit * gradient).ravel()

    start = np.zeros((len(unit), len(shares)))
    start[0] = np.log(shares) / unit[0]
    # The scaled gradient is in standard errors.
    optimum = minimize(
        loss,
        start.ravel(),
        method="L-BFGS-B",
        jac=True,
        options={"gtol": 0.005, "ftol": 0, "maxiter": 200},
    )
    beta = unit * optimum.x.reshape(start.shape)
    return Ridge(beta[0] - centre @ beta[1:], beta[1:], penalty)

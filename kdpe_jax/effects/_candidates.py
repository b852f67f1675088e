"""Regressions of noisy scores on covariates. Each is a nest of arrays, so it can be saved."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..nuisance import (
    NetworkLearner,
    Networks,
    Preparation,
    Radial,
    Searched,
    at_most,
    in_pieces,
    preparation,
    radial,
    ridge,
    searched,
    strongest,
)

Candidate = Callable[[np.ndarray], np.ndarray]

_MOST_COLUMNS = 200
_SCREENED_ROWS = 20_000
# Of the kernel's linear part, beside a Gaussian part of 1.
_LINEAR = 0.3
# The effect's standard deviations that the prior weighs equally, in standard errors of its mean.
_AMPLITUDES = 2 ** np.arange(-1, 9.1, 0.5)
_PENALTIES = np.logspace(-1, 4, 11)


class Features(NamedTuple):
    """Of a kernel that is linear plus Gaussian, in some `columns`."""

    prepare: Preparation
    columns: np.ndarray
    radial: Radial

    def __call__(self, x: np.ndarray) -> np.ndarray:
        z = self.prepare(x)[:, self.columns]
        return np.hstack([_LINEAR * self.radial.scale * z, self.radial(z) / 3])


class Smooth(NamedTuple):
    """A Gaussian process. Its slopes' posterior covariance is `root` times its transpose."""

    features: Features
    centre: np.ndarray
    slopes: np.ndarray
    root: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return in_pieces(lambda piece: (self.features(piece) - self.centre) @ self.slopes, x)

    def variance(self, x: np.ndarray) -> np.ndarray:
        def of_piece(piece: np.ndarray) -> np.ndarray:
            return np.sum(((self.features(piece) - self.centre) @ self.root) ** 2, axis=1)

        return in_pieces(of_piece, x)


def smooth(x: np.ndarray, y: np.ndarray, weights: np.ndarray, size: float) -> Smooth:
    """The posterior from rows that are worth `size` independent ones, averaged over amplitudes.

    Along the features' principal axes, let e be their variances and m their covariances with y.
    Under a prior variance a of each slope, in units of the noise's over `size`, a slope's posterior
    mean is m a / (1 + a e). The marginal likelihood is prod (1 + a e)^(-1/2) times r^(-size / 2),
    where r is y's variance less the sum of m^2 a / (1 + a e).
    """
    shares = weights / weights.sum()
    prepare = preparation(x)
    some = at_most(_SCREENED_ROWS, np.arange(len(x)))
    z = prepare(x[some])
    columns = strongest(z, y[some, None], np.arange(z.shape[1]), _MOST_COLUMNS)
    features = Features(prepare, columns, radial(z[:, columns], y[some, None], weights[some]))
    design = in_pieces(features, x)
    centre = shares @ design
    design -= centre
    design *= np.sqrt(shares)[:, None]
    y = (y - shares @ y) * np.sqrt(shares)

    variances, axes = np.linalg.eigh(design.T @ design)
    variances = variances.clip(0)
    covariances = y @ design @ axes
    priors = _AMPLITUDES[:, None] ** 2 / max(variances.sum(), 1e-12)
    gains = priors / (1 + priors * variances)
    residual = np.maximum(y @ y - gains @ covariances**2, 1e-300)
    posterior = softmax(-(size * np.log(residual) + np.log1p(priors * variances).sum(axis=1)) / 2)
    slopes = axes @ (posterior @ gains * covariances)
    return Smooth(features, centre, slopes, axes * np.sqrt(posterior * residual / size @ gains))


class Sparse(NamedTuple):
    """A few lines, curves, steps and products."""

    prepare: Preparation
    terms: Searched
    slopes: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return in_pieces(lambda piece: self.terms(self.prepare(piece)) @ self.slopes, x)


def sparse(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Sparse:
    prepare = preparation(x)
    z = prepare(x)
    terms = searched(z, y[:, None], 0, weights, free_main_terms=False, is_earlier=False)
    fitted = ridge(in_pieces(terms, z), y[:, None], weights / weights.mean(), _PENALTIES)
    return Sparse(prepare, terms, fitted.slopes[:, 0])


def network(x: np.ndarray, y: np.ndarray, weights: np.ndarray, *, is_noisy: bool) -> Networks:
    """The first member has the tight prior, and the second the loose one."""
    learner = NetworkLearner(classify=False, indicators=0, members=[0 if is_noisy else 1])
    return learner.fit(x, y, weights).networks_

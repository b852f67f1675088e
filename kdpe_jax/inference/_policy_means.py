"""Each policy's mean outcome: what the estimands of a longitudinal or a dose study take."""

import dataclasses
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import comb

from .._support import Days, array_module, as_level, is_traced
from ..flow import eigenpairs
from ._means import AbstractMeans

# The columns of `dose_basis` that each smoother uses. None is the spline.
_TERMS = {None: [0, 1, 4, 5], 1: [0, 1], 2: [0, 1, 2], 3: [0, 1, 2, 3]}


def dose_basis(doses: Any, knots: Any) -> Any:
    """Powers up to the third, then the two bends of a natural cubic spline with four `knots`.

    With d_j(z) = ((z - k_j)_+^3 - (z - k_4)_+^3) / (k_4 - k_j), the bends are d_1 - d_3 and
    d_2 - d_3 (Hastie, Tibshirani and Friedman, The Elements of Statistical Learning, section 5.2).
    """
    xp = array_module(doses, knots)
    centre = knots.mean()
    scale = xp.ptp(knots) / 2
    z = (doses[..., None] - centre) / scale
    k = (knots - centre) / scale
    cubes = xp.maximum(z - k, 0) ** 3
    d = (cubes[..., :3] - cubes[..., 3:]) / (k[3] - k[:3])
    bends = d[..., :2] - d[..., 2:]
    return xp.concatenate([z**0, z, z**2, z**3, bends], axis=-1)


def whitening(gram: Any) -> Any:
    """Its columns make orthonormal functions of a basis, or 0 where the basis has too few."""
    xp = array_module(gram)
    scale = xp.sqrt(xp.where(xp.diag(gram) > 0, xp.diag(gram), 1))
    scaled = gram / xp.outer(scale, scale)
    if len(gram) == 1:
        values, vectors = scaled[0], np.ones((1, 1))
    else:
        values, vectors = np.linalg.eigh(scaled) if xp is np else eigenpairs(scaled)
    roots = xp.sqrt(xp.where(values > 1e-13 * values.max(), values, np.inf))
    return vectors / roots / scale[:, None]


def gram_inverse(gram: Any) -> Any:
    """A generalised inverse, which does not depend on the units of the basis."""
    root = whitening(gram)
    return root @ root.T


class DoseCurve(NamedTuple):
    """The curve's projection on all of `dose_basis`, whose products have the means `gram`.

    If there is a list of `readings`, each one adds its doses and the curve's values to that.
    """

    coefficients: Array | np.ndarray
    gram: Array | np.ndarray
    knots: Array | np.ndarray
    span: Array | np.ndarray
    readings: list[np.ndarray] | None = None


@final
class PolicyMeans(AbstractMeans):
    """The mean outcome had everyone followed each policy, and had nobody been censored.

    Rely on the methods and on these attributes. The other fields may change.

    Attributes:
        levels: The policies' names. The first is the reference.
        periods: Those by which there is a risk, if the outcome is an event in each period.

    Examples:
        >>> def gain(means):
        ...     return means.mean("always") / means.mean("never") - 1
        >>> longitudinal.estimate(gain).converged
        True
    """

    means: Array | np.ndarray  # Policies by periods, or by 1.
    dose: DoseCurve | None
    periods: tuple[Hashable, ...] = eqx.field(static=True)
    competing: bool = eqx.field(static=True)

    def arm(self, policy: object) -> int:
        """The position of a policy in `levels`."""
        if (name := as_level(policy, self.levels)) not in self.levels:
            raise ValueError(f"There is no policy {policy!r}. Use one of {list(self.levels)}.")
        return self.levels.index(name)

    def mean(self, policy: object) -> Array:
        """The mean outcome, or the risk of the event by the last period."""
        return jnp.asarray(self.means[self.arm(policy), -1])

    def risk(self, policy: object, at: Any, cause: object = None) -> Array:
        """The probability of the event by the end of period `at`, or of each in a list of periods.

        A competing event prevents it, so this is the cumulative incidence.
        """
        if not self.periods:
            raise ValueError(
                "A risk by period needs an event in each period, and this outcome came at the end. "
                "Use kdpe.ArmMean, kdpe.ATE or kdpe.RiskRatio with no `at`."
            )
        if cause is not None:
            raise ValueError(
                "Leave out cause: the risk is that of the outcome. For the competing event's, fit "
                "again with the two swapped."
            )
        if isinstance(at, Days):
            raise ValueError(f"Here at is a period, one of {list(self.periods)}, and not a time.")
        if unknown := [t for t in np.ravel(at).tolist() if t not in self.periods]:
            raise ValueError(
                f"There is no risk by period {unknown[0]!r}. Use one of {list(self.periods)}, or "
                "fit again with that period in `at`."
            )
        places = np.searchsorted(np.array(self.periods), at)
        return jnp.asarray(self.means[self.arm(policy), places])

    def survival(self, policy: object, at: Any) -> Array:
        """One minus the `risk`, if there is no competing event."""
        if self.competing:
            raise ValueError(
                "With a competing event, one minus the risk is not survival. Use the risk, or fit "
                "again with either event as the outcome."
            )
        return 1 - self.risk(policy, at)

    def curve(self, doses: Any, degree: int | None = None) -> Array:
        """In a dose study: the smoothed dose-response curve at these doses.

        It is the natural cubic spline, or the polynomial of `degree` 1 to 3, that is nearest to
        E[Y(dose)] in mean square over the sample's doses. Three doses get a quadratic.
        """
        dose, terms, projection = self._smoother(degree)
        given = np.asarray(doses)
        low, high = dose.span
        is_seen = given.dtype.kind in "iuf" and ((low <= given) & (given <= high)).all()
        if not is_traced(is_seen) and not is_seen:
            raise ValueError(
                f"doses must be numbers within those that were seen, {low:g} to {high:g}; got "
                f"{doses!r}."
            )
        rows = dose_basis(given.astype(float), dose.knots)[..., terms] @ projection
        values = rows @ dose.coefficients
        if is_traced(is_seen):
            return jnp.where(is_seen, values, jnp.nan)
        if dose.readings is not None:
            dose.readings.append(np.reshape([given, values], (2, -1)))
        return jnp.asarray(values)

    def _curve_readings(self, estimand: Callable[["PolicyMeans"], Any]) -> np.ndarray:
        """The doses at which it reads the `curve`, above the values that it gets."""
        assert self.dose is not None
        readings = [np.zeros((2, 0))]
        estimand(dataclasses.replace(self, dose=self.dose._replace(readings=readings)))
        return np.hstack(readings)

    def polynomial(self, degree: int) -> Array:
        """The coefficients of 1, dose, dose², ... in the `curve` of that degree."""
        dose, _, projection = self._smoother(degree or 0)
        # Row k has the coefficients of z^k, where z = (dose - centre) / scale.
        k, j = np.indices((degree + 1, degree + 1))
        scale = (dose.knots[-1] - dose.knots[0]) / 2
        powers = comb(k, j) * (-dose.knots.mean()) ** abs(k - j) / scale**k
        return jnp.asarray(powers.T @ projection @ dose.coefficients)

    def _smoother(self, degree: int | None) -> tuple[DoseCurve, list[int], Any]:
        """Also its terms S, and the projection G_SS^-1 G_S from all coefficients to theirs."""
        if self.dose is None:
            raise ValueError(
                "This fit has no dose-response curve. Use kdpe.fit_dose, with curve=True."
            )
        if not isinstance(degree, numbers.Integral | None) or degree not in _TERMS:
            raise ValueError(f"degree must be 1, 2 or 3, or None for a spline; got {degree!r}.")
        terms = _TERMS[degree]
        gram = self.dose.gram
        own_gram = gram[np.ix_(terms, terms)]
        has_full_rank = whitening(own_gram).any(axis=0).all()
        if not is_traced(gram) and not has_full_rank:
            if degree is None:
                return self._smoother(2)
            raise ValueError(f"There are too few distinct doses for degree {degree}. Lower it.")
        return self.dose, terms, gram_inverse(own_gram) @ gram[np.array(terms)]

"""An estimate with its uncertainty."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from .._support import printable

_Z_95 = float(stats.norm.ppf(0.975))
# These fix a band's width to within half a percent.
_TABLE_DRAWS = 20_000
_DRAWS = 100_000
_LEAST_DRAWS = 50


class Entry(NamedTuple):
    """What is known of one number of an estimate.

    Attributes:
        null: The value that its p-value tests, or NaN if there is none.
        bounds: Values that it cannot pass, such as 0 and 1 for a risk.
        levels: The treated and control levels, if it is a contrast.
        formula: What it contrasts, where those levels would not say enough.
    """

    name: str
    log_scale: bool
    null: float
    bounds: tuple[float, float]
    levels: tuple[Hashable, Hashable] | None
    formula: str = ""

    @property
    def pair(self) -> str:
        """Its two levels in words, if it has them."""
        return printable("{} against {}".format(*self.levels)) if self.levels else ""

    @property
    def contrast(self) -> str:
        return self.formula or self.pair


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate:
    """What `Fit.estimate` returns. Numbers are floats, or arrays if the estimand returns one.

    Attributes:
        name: The estimand's label.
        value: The estimate.
        covariance: The joint covariance of its entries, flattened.
        level: The confidence level of the intervals.
        converged: Whether every flow behind it met its stopping rule.
        score_solved: Whether its efficient score is within 1.5 standard errors of zero.
        warnings: What may be wrong with it, in words.
        draws: The bootstrap's replicates, if it came from one.

    Examples:
        >>> effect = fit.estimate(kdpe.ATE(), level=0.9)
        >>> [round(end, 2) for end in effect.ci]
        [0.07, 0.28]
    """

    name: str
    value: Any
    covariance: np.ndarray
    level: float
    converged: bool
    score_solved: bool
    warnings: tuple[str, ...]
    draws: np.ndarray | None = None
    _entries: tuple[Entry, ...]
    # One number for all entries, or an array with each one's own.
    _freedom: Any = field(default=np.inf)
    # Over imputed tables: what those would be with nothing missing, and each entry's share.
    _complete_freedom: Any = None
    _missing_information: np.ndarray | None = None

    @property
    def degrees_of_freedom(self) -> Any:
        """Of the Student's t behind each interval and p-value. Infinity stands for the normal."""
        return self._shaped(np.full(np.size(self.value), self._freedom, float))

    @property
    def missing_information(self) -> Any:
        """The share of each variance that is between imputed tables, or 0 if there are none."""
        shares = self._missing_information
        return self._shaped(np.zeros(np.size(self.value)) if shares is None else shares)

    @property
    def _least_freedom(self) -> float:
        """For a test of several entries at once."""
        return float(np.min(self._freedom))

    def _wald_tail(self, statistic: Any, count: int) -> Any:
        """The p-value of Wald's statistic for `count` of its entries, or of their combinations.

        A covariance from few clusters gives Hotelling's law, and from too few can reject nothing.
        Imputations then lower the F's own degrees of freedom to the least of any entry.
        """
        complete = self._complete_freedom
        freedom = float(np.min(self._freedom if complete is None else complete))
        if freedom < count:
            return np.ones_like(statistic)
        shrunk = statistic * (1 - (count - 1) / freedom)
        left = (
            freedom - count + 1
            if complete is None
            else min(freedom - count + 1, self._least_freedom)
        )
        return (
            stats.chi2.sf(shrunk, count)
            if np.isinf(left)
            else stats.f.sf(shrunk / count, count, left)
        )

    @property
    def _log_scale(self) -> np.ndarray:
        return np.array([entry.log_scale for entry in self._entries])

    @property
    def _multiple(self) -> Any:
        """The critical value: how many standard errors an interval extends to each side."""
        return stats.t.ppf((1 + self.level) / 2, self._freedom)

    @property
    def se(self) -> Any:
        """The standard error, on the estimate's own scale even for a ratio."""
        return self._shaped(np.sqrt(np.diag(self.covariance)))

    @property
    def ci(self) -> tuple[Any, Any]:
        """The interval (low, high) of each entry: Wald's, or a bootstrap's percentiles."""
        if self.draws is None:
            return self._interval(self._multiple)
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        return self._bounded(np.quantile(self.draws.reshape(len(self.draws), -1), tails, axis=0))

    @property
    def simultaneous_ci(self) -> tuple[Any, Any]:
        """Intervals that cover all entries at once, from the law of their largest statistic."""
        return self._band(_DRAWS)

    def _band(self, count: int) -> tuple[Any, Any]:
        """The max-t band, from this many draws.

        Its critical value is a quantile of max_j |Z_j| / sqrt(chi^2_df / df), where Z is normal
        with the entries' correlation. It is never below that of one entry. Entries with degrees of
        freedom of their own each take Student's quantile at the tail that max_j |Z_j| gives.
        """
        if np.count_nonzero(np.ravel(self.se) > 0) < 2 or not np.isfinite(self.covariance).all():
            return self.ci
        rng = np.random.default_rng(0)
        largest = self._largest(count, rng)
        if np.ndim(self._freedom):
            multiple = stats.t.isf(stats.norm.sf(np.quantile(largest, self.level)), self._freedom)
            return self._interval(np.maximum(multiple, self._multiple))
        if np.isfinite(self._freedom):
            largest /= np.sqrt(rng.chisquare(self._freedom, count) / self._freedom)
        return self._interval(max(np.quantile(largest, self.level), self._multiple))

    def _largest(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of max_j |Z_j|, over the entries that vary."""
        return np.abs(self._normals(np.flatnonzero(np.ravel(self.se) > 0), count, rng)).max(axis=1)

    def _normals(self, entries: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws by these `entries`, with their correlation."""
        se = np.ravel(self.se)[entries]
        correlation = self.covariance[np.ix_(entries, entries)] / np.outer(se, se)
        return rng.multivariate_normal(
            np.zeros(len(correlation)), correlation, size=count, method="eigh", check_valid="ignore"
        )

    @property
    def p_value(self) -> Any:
        """The two-sided p-value against the `null` that was asked for.

        A built-in contrast is tested against no effect by default. For anything else it is NaN.
        """
        value = np.ravel(self.value)
        se = np.ravel(self.se)
        null = [e.null for e in self._entries]
        p = wald_p_value(value, se, log_scale=self._log_scale, null=null, freedom=self._freedom)
        return self._shaped(p)

    @property
    def adjusted_p_value(self) -> Any:
        """The p-values, adjusted so that all of the entries' tests together keep their level.

        This is the step-down max-t method (Westfall and Young, 1993), which is never less
        powerful than Holm's, and gains from the entries' correlation.
        """
        p = np.ravel(self.p_value)
        order = np.argsort(p, kind="stable")[: np.isfinite(p).sum()]
        adjusted = p.copy()
        if len(order) > 1:
            draws = np.abs(self._normals(order, _DRAWS, np.random.default_rng(0)))
            # Each test is against the largest statistic among itself and the weaker ones.
            largest = np.maximum.accumulate(draws[:, ::-1], axis=1)[:, ::-1]
            beyond = np.sum(largest >= stats.norm.isf(p[order] / 2), axis=0)
            holm = p[order] * np.arange(len(order), 0, -1)
            # Too few draws lie far out to measure a tail. There Holm's bound is used.
            shares = np.where(beyond < _LEAST_DRAWS, 1, beyond / _DRAWS)
            adjusted[order] = np.maximum.accumulate(np.clip(shares, p[order], holm))
        return self._shaped(adjusted)

    def _part(self, row: int) -> "Estimate":
        """One row of an estimate that is a matrix."""
        width = len(self.value[row])
        kept = slice(row * width, (row + 1) * width)
        return replace(
            self,
            value=self.value[row],
            covariance=self.covariance[kept, kept],
            _entries=self._entries[kept],
            _freedom=self._freedom[kept] if np.ndim(self._freedom) else self._freedom,
        )

    def _band_columns(self, bounds: tuple[float, float]) -> dict[str, Any]:
        """For a table of a curve that lies within `bounds`."""
        within = replace(self, _entries=tuple(e._replace(bounds=bounds) for e in self._entries))
        low, high = within.ci
        band_low, band_high = within._band(_TABLE_DRAWS)
        return {
            "se": self.se,
            "low": low,
            "high": high,
            "band_low": band_low,
            "band_high": band_high,
            "converged": self.converged,
        }

    def _interval(self, multiple: Any) -> tuple[Any, Any]:
        value = np.ravel(self.value)
        se = np.ravel(self.se)
        return self._bounded(wald_interval(value, se, log_scale=self._log_scale, multiple=multiple))

    def _bounded(self, ends: np.ndarray) -> tuple[Any, Any]:
        """An estimate past a bound keeps the inner half of its interval, from that bound."""
        least, most = np.transpose([entry.bounds for entry in self._entries])
        value = np.ravel(self.value)
        back = np.where(value < least, least - value, np.where(value > most, most - value, 0))
        low, high = np.clip(ends + back, least, most)
        return self._shaped(low), self._shaped(high)

    def _shaped(self, flat: np.ndarray) -> Any:
        return float(flat[0]) if np.ndim(self.value) == 0 else flat.reshape(np.shape(self.value))

    def _rows(self) -> list[dict[str, Any]]:
        columns = {"value": self.value, "se": self.se, "low": self.ci[0], "high": self.ci[1]}
        columns["p_value"] = self.p_value
        if self._missing_information is not None:
            columns["missing_information"] = self._missing_information
        flags = {"converged": self.converged, "score_solved": self.score_solved}
        return [
            {"estimand": entry.name}
            | {key: float(np.ravel(values)[k]) for key, values in columns.items()}
            | flags
            | {"warnings": " ".join(self.warnings), "contrast": entry.contrast}
            for k, entry in enumerate(self._entries)
        ]

    def __repr__(self) -> str:
        share = "missing_information"
        lines = [
            f"{row['estimand']}: {row['value']:.4g} (SE {row['se']:.3g}; "
            f"{100 * self.level:g}% interval {row['low']:.4g} to {row['high']:.4g})"
            + (f", {row['contrast']}" if row["contrast"] else "")
            + (f"; {row[share]:.0%} of its information is missing" if share in row else "")
            for row in self._rows()
        ]
        return "\n".join(map(printable, [*lines, *(f"Warning: {text}" for text in self.warnings)]))


def wald_interval(
    value: np.ndarray | float,
    se: np.ndarray | float,
    log_scale: np.ndarray | bool,
    multiple: Any = _Z_95,
) -> np.ndarray:
    """The ends `multiple` standard errors away, measured on the log scale where asked."""
    centre, spread = _working_scale(value, se, log_scale)
    ends = np.stack([centre - multiple * spread, centre + multiple * spread])
    with np.errstate(over="ignore"):
        return np.where(log_scale, np.exp(ends), ends)


def wald_p_value(
    value: np.ndarray, se: np.ndarray, log_scale: np.ndarray | bool, null: Any, freedom: Any
) -> np.ndarray:
    centre, spread = _working_scale(value, se, log_scale)
    distance = np.abs(centre - _working_scale(np.asarray(null), 0, log_scale)[0])
    return 2 * stats.t.sf(distance / np.where(spread > 0, spread, np.nan), freedom)


def _working_scale(
    value: np.ndarray | float, se: np.ndarray | float, log_scale: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray]:
    """On the log scale, the delta method gives log(value) the standard error se / value."""
    ratio = np.where(log_scale, value, 1)
    return np.where(log_scale, np.log(ratio), value), se / ratio

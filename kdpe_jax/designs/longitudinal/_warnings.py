"""How well the data support each policy, and what to say if they do not."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._support import BiasWarning, IntervalWarning, OverlapWarning, WarningText, kish
from ...estimation import FEW_EVENTS
from ...nuisance import Predictions
from ._data import History
from ._doses import atoms_of, bounds_of, share_near
from ._steps import Step, steps_of

# A treatment lacks support if it is this many times less likely than the policy's usually are.
_RARE = 20
_POOR_SHARE = 0.05
_OUTSIDE_SHARE = 0.01
# Of the doses, near one at which the curve is read. Were they spread evenly, it would be a tenth.
_EMPTY_SHARE = 0.002
_FEW_FOLLOWERS = 20
_HARDLY_ANY = 5


def _final_weights(steps: list[Step]) -> np.ndarray:
    """Each person's inverse-probability weight when their outcome was settled, or 0."""
    return np.sum([step.weights * ~step.goes_on for step in steps], axis=0)


def _event_count(data: History, weights: np.ndarray, end: int) -> tuple[int, int]:
    """Among the people with a weight: how many have the rarer outcome, and how many there are."""
    counted = weights * data.weights > 0
    events = int(np.sum(counted & data.rare & (data.last <= end)))
    return min(events, int(counted.sum()) - events), int(counted.sum())


def _span(doses: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (doses.min(), doses.max())))


def curve_warnings(data: History, doses: np.ndarray, values: np.ndarray) -> list[str]:
    """About the doses at which the curve is read, and its `values` there."""
    warnings: list[str] = []
    seen = data.given[0, data.weights > 0]
    if (empty := doses[share_near(doses, seen, seen) < _EMPTY_SHARE]).size:
        text = (
            f"Hardly anyone received a dose of {data.treatments[0]!r} near {_span(empty)}. There "
            "the curve rests on its smooth form, and its interval does not allow for that. Read it "
            "at doses that people received."
        )
        warnings.append(WarningText(text, OverlapWarning))
    low = np.nanmin(data.outcome)
    high = np.nanmax(data.outcome)
    if (past := doses[(values < low) | (values > high)]).size:
        text = (
            f"The curve leaves the range of {data.roles['outcome']!r}, {low:.4g} to {high:.4g}, at "
            f"doses among {_span(past)}. Its smooth form cannot follow the true one there, and its "
            "interval is for that form. Compare policies that shift the dose, or group the doses."
        )
        warnings.append(WarningText(text, BiasWarning))
    return warnings


class Support:
    def __init__(self, data: History, predictions: Predictions) -> None:
        self.data = data
        self.steps = [steps_of(data, predictions, k, data.periods - 1) for k in data.regimes]
        self._predictions = predictions
        self.warnings = functools.cache(self._warnings)

    def table(self) -> pd.DataFrame:
        """A row for each policy and period."""
        data = self.data
        rows = {}
        counted = self.data.weights > 0
        for policy, name in enumerate(data.policies):
            for t, follows in enumerate(data.followers(policy)):
                weights = self.steps[policy][t].weights
                rows[name, data.labels[t]] = {
                    "at_risk": int(np.sum(counted & data.at_risk(t))),
                    "followers": int(np.sum(counted & follows)),
                    "censored": int(np.sum(counted & follows & ~data.seen(t))),
                    "effective_size": kish(weights * data.weights),
                    "largest_weight": weights[counted].max(),
                    "unsupported": self._unsupported(policy, t),
                }
        index = pd.MultiIndex.from_tuples(list(rows), names=["policy", "period"])
        return pd.DataFrame(list(rows.values()), index)

    def _follower_shares(self, regime: int, t: int) -> np.ndarray:
        """The shares of those who have followed a regime up to a period. All 0 if nobody has."""
        weights = self.data.weights * (self.steps[regime][t].past > 0)
        return weights / (weights.sum() or 1)

    def _unsupported(self, regime: int, t: int) -> float:
        """The share of its followers who are hardly ever seen with what a regime now gives them."""
        shares = self._follower_shares(regime, t)
        probability = 1 / self.steps[regime][t].ratios[1:]
        lacking = _RARE * probability < (probability @ shares).mean()
        for outside, _ in self._outside(regime, t):
            lacking |= outside
        return self._share(lacking, regime, t)

    def _share(self, flags: np.ndarray, regime: int, t: int) -> float:
        """Of a regime's followers. The `flags` are its blocks by people."""
        weights = self.data.dose_weights
        if regime == len(self.data.policies) and weights is not None:
            flags = flags * weights[1:]
        return float((flags @ self._follower_shares(regime, t)).mean())

    def _outside(self, regime: int, t: int) -> Iterator[tuple[np.ndarray, str]]:
        """For a dose: each way in which a regime leaves the support, and for whom."""
        data = self.data
        if data.choices[t]:
            return
        at_risk = data.at_risk(t)
        seen = data.given[t]
        doses = data.assigned(t, regime)
        low = seen.min()
        high = seen.max()
        yield (doses < low) | (doses > high), f"outside those seen, {low:.4g} to {high:.4g}"
        for bound in bounds_of(seen[at_risk], data.history(t, np.flatnonzero(at_risk))):
            outside = np.zeros(doses.shape, bool)
            outside[:, at_risk] = bound.beyond(doses[:, at_risk]) > 0
            side = "floor" if bound.side < 0 else "ceiling"
            yield outside, f"past their own {side} ({bound.name})"
        for atom in atoms_of(doses[:, at_risk].ravel()):
            if _RARE * np.mean(seen[at_risk] == atom) < np.mean(doses[:, at_risk] == atom):
                yield doses == atom, f"of exactly {atom:g}, which hardly anyone received"
        received = share_near(doses, seen[at_risk], seen[at_risk])
        given = share_near(doses, doses[:, at_risk], seen[at_risk])
        # A thin tail is a matter of overlap, which the learned ratios show.
        least, most = np.quantile(seen[at_risk], [0.02, 0.98])
        in_gap = (_RARE * received < given) & (least <= doses) & (doses <= most) & at_risk
        if in_gap.any():
            yield in_gap, f"of {_span(doses[in_gap])}, in a gap between those that were received"

    def _warnings(self, regime: int, end: int) -> list[str]:
        data = self.data
        texts = []
        is_curve = regime == len(data.policies)
        who = "The curve" if is_curve else f"Policy {data.policies[regime]!r}"
        remedy = (
            "Read it with care." if is_curve else "Choose a policy nearer to what people received."
        )
        leaving = [
            (self._share(outside, regime, t), t, how)
            for t in range(end + 1)
            for outside, how in self._outside(regime, t)
        ]
        share, t, how = max(leaving, default=(0, 0, ""))
        poor, when = max((self._unsupported(regime, t), t) for t in range(end + 1))
        if share > _OUTSIDE_SHARE:
            texts.append(
                f"{who} leaves the support: it gives {share:.0%} of people doses of "
                f"{data.treatments[t]!r} {how}. There the estimate extrapolates, and its interval "
                f"may be too short. {remedy}"
            )
        elif poor > _POOR_SHARE and when not in data.treated:
            texts.append(
                f"Heavy censoring: under {who[0].lower()}{who[1:]}, {poor:.0%} of people are "
                f"hardly ever followed through period {data.labels[when]}, so the estimate "
                "extrapolates. End the study earlier."
            )
        elif poor > _POOR_SHARE:
            texts.append(
                f"Poor overlap: {who[0].lower()}{who[1:]} gives {poor:.0%} of people a value of "
                f"{data.treatments[when]!r} with which such people are hardly ever seen and "
                f"followed. There the estimate extrapolates, and its interval may be too short. "
                f"{remedy}"
            )
        warnings: list[str] = [WarningText(text, OverlapWarning) for text in texts]
        return warnings if is_curve else [*warnings, *self._few_followers(regime, end, who)]

    def _few_followers(self, policy: int, end: int, who: str) -> Iterator[str]:
        data = self.data
        weights = _final_weights(steps_of(data, self._predictions, policy, end))
        events, people = _event_count(data, weights, end)
        through = f" through period {data.labels[end]}" if data.periods > 1 else ""
        weights_at_end = self.steps[policy][end].weights * data.weights
        size = min(kish(weights * data.weights), kish(weights_at_end))
        if not np.any(weights_at_end):
            text = (
                f"{who} is followed by nobody{through}, so its estimate rests on the outcome's "
                f"learner, and on nothing mattering after {data.memory} periods."
            )
            yield WarningText(text, OverlapWarning)
        elif size < _FEW_FOLLOWERS:
            verdict = "may be far too short" if size < _HARDLY_ANY else "is rough"
            text = (
                f"{who} has an effective size of {size:.0f}{through}, so its estimate leans on "
                f"the outcome's learner and its interval {verdict}."
            )
            yield WarningText(text, OverlapWarning if size < _HARDLY_ANY else IntervalWarning)
        elif data.two_values and events < FEW_EVENTS:
            text = (
                f"{who} has {events} of the rarer outcome among its {people:,} followers{through}"
            )
            yield WarningText(f"{text}, so its interval is rough.", IntervalWarning)

    def clipping(self, used: list[tuple[int, int]], clip: float) -> list[str]:
        """What `clip` does to the weights of these regimes, up to these ends."""
        large = np.zeros(self.data.rows, bool)
        for regime, end in used:
            for step in self.steps[regime][: end + 1]:
                large |= step.seen & (step.ratios[0] * clip > 1)
        count = np.sum(large & (self.data.weights > 0))
        if not count:
            return []
        return [f"Weights were held to {1 / clip:g} a period for {count:,} people."]

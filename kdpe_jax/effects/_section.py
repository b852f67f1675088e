"""The report's section on whom to treat."""

import dataclasses
import re
from collections.abc import Collection, Sequence
from typing import Any

from ..estimation import Estimate, some_names
from ..reporting import Page, number, relabelled, with_interval
from ..tables import Labels, Subjects
from ._cate import ConditionalEffect
from ._policy import Policy
from ._scores import direction_text, origin_of

_MOST_COVARIATES = 10
_OF_EFFECTS = (
    "Each person's doubly robust score was regressed on these covariates, by a stack of a Gaussian "
    "process, a sparse regression and a neural network. Every check uses predictions made with "
    "that person's fifth of the rows held out. In the plot, groups near the predicted line are "
    "well predicted, and a curve above 0 means that those ranked first benefit most."
)
_OF_IMPORTANCE = (
    "Each covariate's share in the predictions' variation, and the variance of the effect that "
    "held-out rows confirm is due to it. Neither shows that the covariate causes the variation."
)
_OF_POLICY = (
    "The value is that outcome if everyone followed the rule. It and the gains come from "
    "learning the rule again without each fifth of the rows, and trying it on that fifth."
)


def require_own(data: Subjects, **given: object) -> None:
    for (argument, result), kind in zip(given.items(), (ConditionalEffect, Policy), strict=True):
        if result is not None and not (
            isinstance(result, kind) and result._origin == origin_of(data)
        ):
            raise ValueError(f"{argument} must be what this same fit's {argument}() returned.")


def write_section(
    page: Page,
    cate: ConditionalEffect | None,
    policy: Policy | None,
    said: Collection[str],
    labels: Labels,
    treatment: str,
) -> None:
    """Warnings that were `said` are not repeated."""
    results = [one for one in (cate, policy) if one is not None]
    if not results:
        return
    page.heading("Whom to treat")
    further = dict.fromkeys(text for one in results for text in one.warnings if text not in said)
    page.say([f"Warning: {labels.in_sentence(text)}" for text in further], "warning")
    if cate is not None:
        _effects(page, cate, labels, treatment)
    if policy is not None:
        _rule(page, policy, labels, treatment)
    signs = dict.fromkeys(one._sign for one in results)
    page.say([direction_text(sign, has_remedy=False) for sign in signs])


def _effects(page: Page, cate: ConditionalEffect, labels: Labels, treatment: str) -> None:
    def plot(kind: Any) -> Any:
        return relabelled(cate.plot(kind), labels, treatment)

    cate = dataclasses.replace(cate, _encoding=cate._encoding.relabelled(labels), _title=page.title)
    spread, verdict, *checks = cate._lines()
    page.say([f"{cate.average.name}: {with_interval(cate.average)}. {spread} {verdict}"], "answer")
    page.say([" ".join(checks), _OF_EFFECTS])
    page.figure(plot("checks"), "Predicted against observed effects, and the gain from ranking")
    page.say([_OF_IMPORTANCE])
    table = cate.importance()[["share", "value", "low", "high"]].head(_MOST_COVARIATES)
    page.table(table.rename(columns={"value": "confirmed variance"}))
    page.figure(plot("covariates"), "The effect along the most important covariates")


def _rule(page: Page, policy: Policy, labels: Labels, treatment: str) -> None:
    def said(text: str) -> str:
        """Of a sentence that names the rule's covariates, or some levels to give."""
        names = policy._encoding.names
        text = text.replace(
            f"from {some_names(names)}", f"from {some_names(list(map(labels.name, names)))}"
        )
        for level, words in zip(policy._levels, policy._words, strict=True):
            if (label := labels.level(treatment, level)) != level or words != level:
                own = f"{labels.name(treatment)} = {label}"
                text = re.sub(
                    rf"(giving|everyone) {re.escape(str(words))}(?![\w.]\d|\w)",
                    lambda found, own=own: f"{found[1]} {own}",
                    text,
                )
        return text

    page.say([f"{said(policy._title)}."], "answer")
    rule = policy.rule().rename(index=labels.in_condition)
    page.table(rule.assign(level=[labels.level(treatment, level) for level in rule["level"]]))
    page.say([_OF_POLICY])
    value = policy.value
    rows = [_row(said(f"Gain over {one.name}"), one) for one in policy._gains]
    head = ["", "Estimate", "SE", f"{100 * value.level:g}% interval"]
    page.rows(head, _row(value.name, value), *rows)
    page.say(map(said, policy._verdict()))


def _row(name: str, estimate: Estimate) -> Sequence[str]:
    value, se, low, high = (
        number(v, estimate.se) for v in (estimate.value, estimate.se, *estimate.ci)
    )
    return [name, value, se, f"{low} to {high}"]

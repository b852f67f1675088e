"""The results of a simulation study."""

import numbers
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ..._support import announce, misnamed, printable
from ...inference import on_log_scale
from ...reporting import is_for_word, write_page
from ._cell import Cell
from ._document import document
from ._measures import contrast, lacks_interval, summarise
from ._plots import USUAL_MEASURES, Panel, measures_figure, zipper_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Null = float | Mapping[str, float] | None
_PRINTED = ["converged", "failed", "bias", "sd", "rmse", "coverage", "mean_se", "power"]
_MOST_CAUSES = 3
# Fewer estimates than this may be equal by chance.
_FEW = 5


class Study:
    """What `kdpe.simulate` returns. Print it for the main measures.

    In a grid, its tables begin with the columns `dgp` and `n`, or whichever of them varies.

    Attributes:
        estimates: A row for each replicate, method and estimand: `value`, `se`, the 95% interval
            `low` to `high`, and `converged`. A failed replicate's value is NaN.
        truth: Each estimand's true value. With several processes, one such mapping for each.
        errors: Why a replicate failed, by its index. In a grid, by the values that vary and then
            the index.

    Examples:
        >>> quick = {"methods": [baselines.AIPW()], "learner": kdpe.learners.SplineRidge()}
        >>> study = kdpe.simulate(kdpe.dgps.DGP1(), n=100, replicates=4, **quick)
        >>> list(study.estimates)
        ['replicate', 'method', 'estimand', 'value', 'se', 'low', 'high', 'converged']
    """

    def __init__(self, cells: list[Cell], *, replicates: int, seed: int) -> None:
        self._cells = cells
        self._replicates = replicates
        self._seed = seed
        self._tables = [cell.estimates(replicates) for cell in cells]
        labelled = (self._keyed(*pair) for pair in zip(cells, self._tables, strict=True))
        self.estimates = pd.concat(labelled, ignore_index=True)
        truths = {cell.name: cell.truth.values for cell in cells}
        self.truth: dict[str, Any] = truths if len(truths) > 1 else cells[0].truth.values
        self.errors: dict[Any, str] = {
            (*self._keys(cell).values(), index) if cells[1:] else index: text
            for cell in cells
            for index, text in cell.errors(replicates).items()
        }

    def _keys(self, cell: Cell) -> dict[str, Any]:
        """Those that vary."""
        names = {one.name for one in self._cells}
        sizes = {one.n for one in self._cells}
        keys = [("dgp", cell.name, names), ("n", cell.n, sizes)]
        return {key: value for key, value, every in keys if len(every) > 1}

    def _keyed(self, cell: Cell, table: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([pd.DataFrame(self._keys(cell), table.index), table], axis=1)

    def _panels(self, null: _Null = None) -> Iterator[Panel]:
        """One for each process, size, method and estimand."""
        labels = {name for cell in self._cells for name in cell.truth.estimands}
        if isinstance(null, Mapping) and not set(null) <= labels:
            raise ValueError(f"null names {list(null)}, but the estimands are {sorted(labels)}.")
        if not isinstance(null, Mapping | numbers.Real | None):
            raise TypeError(f"null must be a number, or map estimands to numbers; got {null!r}.")
        for cell, table in zip(self._cells, self._tables, strict=True):
            groups: Any = table.groupby(["method", "estimand"], sort=False)
            for (method, name), rows in groups:
                is_ratio = on_log_scale(cell.truth.estimands[name])
                own = null.get(name) if isinstance(null, Mapping) else null
                yield Panel(
                    keys=self._keys(cell),
                    dgp=cell.name,
                    n=cell.n,
                    method=method,
                    estimand=name,
                    truth=cell.truth.values[name],
                    null=float(is_ratio if own is None else own),
                    is_ratio=is_ratio,
                    rows=rows,
                )

    def summary(self, *, null: _Null = None) -> pd.DataFrame:
        """The measures of Morris, White and Crowther (2019), in a row for each method and estimand.

        `converged` and `failed` count replicates. The other columns are taken over every replicate
        that gave a number, converged or not. `_mcse` marks a Monte Carlo standard error. Those of
        spreads are by the delta method, where the paper's take the estimates to be normal.

        | column | meaning |
        |---|---|
        | `bias`, `mse`, `rmse` | against the truth |
        | `sd` | the empirical standard error |
        | `mean_se`, `model_se` | the mean standard error, and its root mean square |
        | `se_error` | `model_se` over `sd`, less 1 |
        | `coverage`, `length` | of the 95% intervals |
        | `centred_coverage` | of the mean estimate: the coverage were there no bias |
        | `power` | how often the interval excludes `null`; if that is true, the type I error |
        | `no_interval` | replicates with a value and no interval, which neither cover nor reject |

        Args:
            null: A number, or one for some estimands' labels. Default: 0, or 1 for a ratio.
        """
        panels = self._panels(null)
        return pd.DataFrame(one.labels | summarise(one.rows, one.truth, one.null) for one in panels)

    def compare(self, reference: str | None = None, *, null: _Null = None) -> pd.DataFrame:
        """Each method against the `reference`, by default the first, on the same replicates.

        Pairing makes these Monte Carlo errors far smaller than those of two rows of the `summary`.
        `rmse_ratio` is the method's over the reference's, `precision_gain` is the reference's
        variance over the method's less 1, and each difference is the method's less the reference's.
        """
        methods = list(dict.fromkeys(self.estimates["method"]))
        reference = methods[0] if reference is None else reference
        if reference not in methods or len(methods) < 2:
            raise ValueError(
                f"compare needs two methods, and a reference among them. The study has {methods}."
            )
        panels = list(self._panels(null))
        others = {(p.dgp, p.n, p.estimand): p.rows for p in panels if p.method == reference}
        return pd.DataFrame(
            one.labels | {"reference": reference} | contrast(one.rows, other, one.truth, one.null)
            for one in panels
            if one.method != reference
            and (other := others.get((one.dgp, one.n, one.estimand))) is not None
        )

    def plot(
        self,
        kind: Literal["measures", "zipper"] = "measures",
        *,
        estimand: str | None = None,
        measures: Sequence[str] | None = None,
        null: _Null = None,
    ) -> "Figure":
        """Draw one estimand's results across the grid. It needs the extra `plot`.

        Args:
            kind: "measures", with 95% Monte Carlo intervals; or "zipper", which has every
                replicate's interval, ranked by how far it is from covering.
            estimand: Its label. Default: each process's first.
            measures: Columns of the `summary`. Default: bias, RMSE, coverage and power.
            null: As in `summary`.
        """
        if kind not in ("measures", "zipper"):
            raise ValueError(f'kind must be "measures" or "zipper"; got {kind!r}.')
        firsts = {cell.name: next(iter(cell.truth.estimands)) for cell in self._cells}
        panels = [p for p in self._panels(null) if p.estimand == (estimand or firsts[p.dgp])]
        if not panels:
            labels = list(dict.fromkeys(self.estimates["estimand"]))
            raise ValueError(f"estimand must be one of the labels {labels}; got {estimand!r}.")
        if kind == "measures":
            return measures_figure(panels, USUAL_MEASURES if measures is None else measures)
        if measures is not None or null is not None:
            raise ValueError("A zipper plot has no measures and no null. Leave them out.")
        return zipper_figure(panels)

    def report(self, path: str | os.PathLike[str], *, null: _Null = None) -> None:
        """Write one HTML file: what was simulated, each estimand's tables and plots, and failures.

        It needs the extra `plot`. A `path` that ends in .docx gets a Word file, with `word`.
        """
        for_word = is_for_word(path)
        panels = list(self._panels(null))
        warnings = self._warnings()
        write_page(
            document(self._title, self._cells, panels, warnings, self._seed, for_word=for_word),
            path,
        )
        announce(misnamed(path, "a web page", ".html", ".htm", ".docx"))

    @property
    def _title(self) -> str:
        names = ", ".join(dict.fromkeys(cell.name for cell in self._cells))
        sizes = "; ".join(dict.fromkeys(f"{cell.n:,}" for cell in self._cells))
        return f"{names}: {self._replicates:,} replicates of n = {sizes}, seed {self._seed}"

    @property
    def _levels(self) -> dict[tuple[str, str], tuple]:
        """Those that each process's contrasts compare."""
        each = ((cell.name, cell.truth.pairs) for cell in self._cells)
        return {(dgp, name): pair for dgp, own in each for name, pair in own.items()}

    def __repr__(self) -> str:
        summary = self.summary()
        shown = [*self._keys(self._cells[0]), "method", "estimand", *_PRINTED]
        table = summary[shown].to_string(index=False, float_format=_printed)
        most = summary[["bias_mcse", "coverage_mcse"]].max()
        # If every interval covered, the formula gives 0, however few they were.
        of_coverage = f" and {most.iloc[1]:.2g} for coverage" * bool(most.iloc[1] > 0)
        precision = (
            f"Monte Carlo errors are at most {most.iloc[0]:.2g} for bias{of_coverage}. "
            "summary() has them all."
        )
        pairs = (f"{name} is {a} against {b}" for (_, name), (a, b) in self._levels.items())
        errors = [precision] if most.notna().all() else []
        arms = [f"By arm: {'; '.join(dict.fromkeys(pairs))}."] if self._levels else []
        lines = [self._title, *table.splitlines(), *errors, *arms, *self._warnings()]
        return "\n".join(map(printable, lines))

    def _warnings(self) -> list[str]:
        notes = dict.fromkeys(note for cell in self._cells for note in cell.notes)
        unfinished = self._count(self.estimates["value"].notna() & ~self.estimates["converged"])
        text = f"In {unfinished:,} replicates some method did not converge. Their values count."
        return [*notes, *self._trouble(), *self._oddities(), *([text] if unfinished else [])]

    def _oddities(self) -> list[str]:
        """What would make its measures mislead."""
        texts = []
        for panel in self._panels():
            values = panel.rows["value"].dropna()
            if 0 < lacks_interval(panel.rows).sum() < len(values):
                texts.append(
                    f"Some estimates of {panel.method!r} have no interval (see `no_interval`). "
                    "They count as neither covering nor rejecting."
                )
            if len(values) >= _FEW and values.nunique() == 1:
                texts.append(
                    f"{panel.method!r} gave the same {panel.estimand} on every replicate. A "
                    "generator must draw with the `rng` that it is given."
                )
        return list(dict.fromkeys(texts))

    def _count(self, rows: Any) -> int:
        """Of the replicates that these rows of the `estimates` belong to."""
        keys = [*self._keys(self._cells[0]), "replicate"]
        return len(self.estimates.loc[rows, keys].drop_duplicates())

    def _trouble(self) -> list[str]:
        if not (failed := self._count(self.estimates["value"].isna())):
            return []
        causes = Counter(line for text in self.errors.values() for line in text.split("\n"))
        lines = [
            f"In {count:,} of them: {text}" for text, count in causes.most_common(_MOST_CAUSES)
        ]
        if len(causes) > _MOST_CAUSES:
            lines.append("`errors` has the other reasons.")
        return [f"{failed:,} replicates gave no estimate under some method (see `failed`).", *lines]


def _printed(value: float) -> str:
    return f"{value:.4f}" if abs(value) < 1e7 else f"{value:.3g}"

"""In no design does the way that a table is written down change the answer, given its folds."""

import functools
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kdpe_jax as kdpe
from tests.engine.studies import STUDIES

pytestmark = pytest.mark.filterwarnings("ignore::kdpe_jax.KDPEWarning")
DESIGNS = [design for design in STUDIES if design != "surrogate"]
LABELS = {0: "usual", 1: "new"}  # Sorted, they are the other way round.


@functools.cache
def original(design):
    """The study's function, table and options, and its estimate."""
    name = "fit" if design == "point" else f"fit_{design}"
    function = getattr(kdpe, name)
    with mock.patch.object(kdpe, name) as call:
        STUDIES[design].make(folds="fold")
    (table,), options = call.call_args
    table = table.assign(fold=table.index % 2)
    return function, table, options, function(table, **options).estimate(STUDIES[design].effect)


def relabelled(design, table, options):
    if design == "dose":
        return table.assign(a=table["a"] + 7), options
    columns = [name for name in ("a", "a1", "a2", "z") if name in table]
    table = table.assign(**{name: table[name].map(LABELS) for name in columns})
    if design == "longitudinal":
        return table, options | {"policies": {"never": "usual", "always": "new"}}
    return table, options | {"reference": "usual"}


@pytest.mark.parametrize("design", DESIGNS)
@settings(max_examples=2)
@given(seed=st.integers(1, 1000), unit=st.floats(0.01, 1000), origin=st.floats(-50, 50))
def test_the_order_of_rows_and_columns_labels_and_units_do_not_matter(design, seed, unit, origin):
    function, table, options, expected = original(design)
    rng = np.random.default_rng(seed)
    table = table.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
    options = options | {"covariates": rng.permutation(options["covariates"]).tolist()}
    table, options = relabelled(design, table, options)
    if design == "survival":
        fit = function(table.assign(time=unit * table["time"]), **options | {"at": 2 * unit})
        found = fit.estimate(kdpe.RiskDifference(at=2 * unit))
        unit = 1
    else:
        fit = function(table.assign(y=origin + unit * table["y"]), **options)
        found = fit.estimate(STUDIES[design].effect)
    # The kernel's landmarks are drawn by position, and a dose's frame has ten times the rows.
    tolerance = 0.1 if design == "dose" else 0.01
    assert found.value / unit == pytest.approx(expected.value, abs=tolerance * expected.se)
    assert found.se / unit == pytest.approx(expected.se, rel=0.01)


@settings(max_examples=2)
@given(seed=st.integers(1, 1000))
def test_a_long_table_gives_the_wide_ones_answer(seed):
    function, wide, options, expected = original("longitudinal")
    wide = wide.assign(id=wide.index, l1=0.0)
    long = pd.wide_to_long(wide, ["a", "l"], "id", "t").reset_index()
    roles = {"treatment": "a", "time_varying": ["l"], "person": "id", "period": "t"}
    fit = function(long.sample(frac=1, random_state=seed), **options | roles)
    assert fit.estimate(kdpe.ATE()).ci == pytest.approx(expected.ci, abs=1e-6)


@settings(max_examples=2)
@given(seed=st.integers(1, 1000))
def test_start_stop_rows_give_the_answer_of_a_row_a_person(seed):
    function, table, options, expected = original("survival")
    table = table.assign(id=table.index)
    cut = table["time"] * np.random.default_rng(seed).uniform(0.1, 0.9, len(table))
    rows = pd.concat([table.assign(entry=0, time=cut, event=0), table.assign(entry=cut)])
    fit = function(rows, entry="entry", person="id", **options)
    assert fit.estimate(kdpe.RiskDifference(at=2)).ci == pytest.approx(expected.ci, abs=1e-9)

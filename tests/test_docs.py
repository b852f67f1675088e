"""The manual's `python` blocks run, in order, page by page, and so do the docstrings'."""

import doctest
import inspect
import re
import warnings

import jax
import pandas as pd
import pytest
from jax.experimental.compilation_cache import compilation_cache

import kdpe_jax as kdpe
from kdpe_jax.flow._compile import keep_traces
from tests.manual import PAGES, examples, printed_by

NUMBER = r"[-+]?\d[\d,]*\.?\d*(?:e[-+]\d+)?"


def assert_alike(printed, shown):
    """The same words. Numbers may move a little with the learners' own versions."""
    assert re.sub(NUMBER, "", printed).split() == re.sub(NUMBER, "", shown).split()
    new, old = (
        pd.Series([float(n.replace(",", "")) for n in re.findall(NUMBER, text)], dtype=float)
        for text in (printed, shown)
    )
    nearby = old.abs().rolling(5, center=True, min_periods=1).max()
    assert ((new - old).abs() <= 0.1 * nearby).all(), "Run python -m tests.manual.\n" + printed


@pytest.mark.parametrize("page", PAGES)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, whole = {"__name__": "example"}, ""
    for example in examples(PAGES[page]):
        if "Warning:" in (example["shown"] or ""):  # The page is teaching how to read it.
            warnings.simplefilter("ignore", kdpe.KDPEWarning)
        whole += (printed := printed_by(example, names))
        if example["shown"] is not None:
            assert_alike(printed, example["shown"])
    assert re.search(r"\d\.\d", whole) and not re.search(r"\bnan\b|NOT CONVERGE", whole)


ROOMS = (kdpe, kdpe.flow, kdpe.inference, kdpe.baselines, kdpe.dgps, kdpe.learners)
EXPORTED = {name: getattr(room, name) for room in ROOMS for name in room.__all__}


@pytest.fixture(scope="module")
def start():
    names = {}
    printed_by(examples(PAGES["api.md"])[0], names)
    return names


@pytest.fixture
def same_cache():
    """One example moves JAX's cache, which the other tests share."""
    settings = {k: v for k, v in jax.config.values.items() if "cache_dir" in k or "cache_min" in k}
    yield
    if settings.items() - jax.config.values.items():
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        keep_traces(None)


@pytest.mark.usefixtures("same_cache")
@pytest.mark.parametrize(
    "name", [n for n, thing in EXPORTED.items() if not inspect.ismodule(thing)]
)
def test_everything_exported_has_an_example_that_holds(name, start, x64, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestParser().get_doctest(EXPORTED[name].__doc__, start, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(found)
    assert tried and not failed

"""The manual's `python` blocks run, in order, page by page, and so do the docstrings'."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import kdpe_jax as kdpe
from kdpe_jax.flow._compile import keep_traces

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))
}


@pytest.mark.parametrize("page", PAGES)
def test_examples_run(page, capsys):
    names = {"__name__": "example"}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), names)
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed) and not re.search(r"\bnan\b|NOT CONVERGE", printed)


ROOMS = (kdpe, kdpe.flow, kdpe.inference, kdpe.baselines, kdpe.dgps, kdpe.learners)
EXPORTED = {name: getattr(room, name) for room in ROOMS for name in room.__all__}


@pytest.fixture(scope="module")
def start():
    names = {}
    exec(PAGES["api.md"][0], names)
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
    examples = doctest.DocTestParser().get_doctest(EXPORTED[name].__doc__, start, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(examples)
    assert tried and not failed

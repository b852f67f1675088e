"""The examples of the API reference. Like `tests/manual.py`, it is part of building the manual."""

import doctest
import inspect

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import kdpe_jax as kdpe
from tests.manual import PAGES, examples, printed_by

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


@pytest.mark.usefixtures("same_cache")
@pytest.mark.parametrize(
    "name", [n for n, thing in EXPORTED.items() if not inspect.ismodule(thing)]
)
def test_everything_exported_has_an_example_that_holds(name, start, x64, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestParser().get_doctest(EXPORTED[name].__doc__, start, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(found)
    assert tried and not failed

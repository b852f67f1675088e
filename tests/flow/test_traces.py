"""A kept trace is used again only by a call that would have traced the same program."""

import equinox as eqx
import jax
import numpy as np
import pytest

from kdpe_jax import flow
from kdpe_jax.flow import _traces
from kdpe_jax.flow._traces import Traces

X = np.arange(6, dtype=np.float32).reshape(3, 2)


@pytest.fixture
def call(tmp_path):
    """Each call is as if by a new process. It returns the result, and whether it had to trace."""
    traced = []

    def gram(kernel, x, power=1):
        traced.append(True)
        return {"gram": kernel.gram(x, x) ** power, "kernel": kernel, "nothing": None}

    def run(*args, **kwargs):
        traced.clear()
        kept = Traces(tmp_path).find(gram, {}, (args, kwargs))
        if kept is None:
            return "not kept"
        found, anew = kept(), bool(traced)
        assert eqx.tree_equal(found, eqx.filter_jit(gram)(*args, **kwargs), rtol=1e-6)
        return "traced" if anew else "read"

    return run


def test_what_tracing_can_see_is_part_of_the_name(call, monkeypatch):
    wide, wider = (flow.Gaussian(np.float32([width, width])) for width in (2, 3))
    assert [call(wide, X), call(wider, X + 1)] == ["traced", "read"]
    assert call(wide, X[:2]) == call(wide, X, power=2) == call(wide, X, power=3) == "traced"
    assert call(flow.Gaussian(2.0), X) == call(flow.Gaussian(3.0), X) == "traced"
    assert call(flow.Gaussian(2.0, columns=(1,)), X) == call(flow.Linear(2.0), X) == "traced"
    with jax.enable_x64(True):
        assert call(wide, X) == "traced"
    monkeypatch.setattr(_traces, "_SOURCE", b"another release")
    assert [call(wide, X), call(wide, X)] == ["traced", "read"]


class Mine(flow.AbstractKernel):
    def __call__(self, x, y):
        return x @ y


def test_a_users_code_is_never_kept(call, tmp_path):
    assert call(Mine(), X) == call(flow.Gaussian(2.0) + Mine(), X) == "not kept"
    assert not list(tmp_path.iterdir())


def test_a_damaged_or_deleted_trace_is_made_again(call, tmp_path):
    call(flow.Gaussian(2.0), X)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for content in (whole[:100], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]):
        path.write_bytes(content)
        assert [call(flow.Gaussian(2.0), X) for _ in range(2)] == ["traced", "read"]
    path.unlink()
    tmp_path.rmdir()
    assert call(flow.Gaussian(2.0), X) == "traced"

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kdpe_jax.flow import _compile


def test_a_compiled_function_works_alone_and_under_every_transformation():
    apply = _compile.compiled(lambda function, x: function(x))

    def triple(y):  # The traced value reaches the compiled function only through a closure.
        return apply(lambda x: x * y, jnp.array(3.0))

    assert triple(2.0) == jax.jit(triple)(2.0) == 6
    assert jax.grad(triple)(2.0) == pytest.approx(3)
    assert jax.vmap(triple)(jnp.arange(2.0)).tolist() == [0, 3]


def test_options_that_xla_lacks_or_the_user_has_set_are_left_out(monkeypatch):
    level = "xla_backend_optimization_level"
    monkeypatch.setattr(_compile, "_CPU_OPTIONS", {"xla_retired": True, level: 1})
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    monkeypatch.setenv("XLA_FLAGS", "")
    assert _compile._options.__wrapped__() == {level: 1}
    monkeypatch.setenv("XLA_FLAGS", f"--{level}=3")
    assert _compile._options.__wrapped__() == {}


def test_an_argument_that_is_handed_back_is_copied_only_if_it_could_change():
    program = _compile.compiled(lambda x, y: (x, y, x + y))
    fixed = jnp.arange(4.0)
    loose = np.ones(4)
    same, copied, total = program(fixed, loose)
    loose[0] = 7
    assert same is fixed and copied.tolist() == [1] * 4 and total.tolist() == [1, 2, 3, 4]

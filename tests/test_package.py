import ast
import re
import subprocess
import sys
from pathlib import Path

import kdpe_jax as kdpe

IMPORT = """
import sys, kdpe_jax
assert not {"jax", "sklearn", "pandas"} & set(sys.modules)
from kdpe_jax import *
import jax
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized()
assert not jax.config.jax_enable_x64
assert not {"matplotlib", "xgboost", "distributed", "polars"} & set(sys.modules)
"""


def test_importing_starts_no_backend_and_loads_no_extra():
    result = subprocess.run([sys.executable, "-c", IMPORT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_a_name_that_is_not_exported_is_an_attribute_error():
    assert not hasattr(kdpe, "fitt") and set(kdpe.__all__) <= set(dir(kdpe))


def test_only_one_module_calls_lapack_through_jax():
    package = Path(__file__).parents[1] / "kdpe_jax"
    call = re.compile(r"(jnp|jax\.scipy|lax)\.linalg(?!\.norm)")
    assert [p.name for p in package.rglob("*.py") if call.search(p.read_text())] == ["_linalg.py"]


def test_rooms_are_entered_by_their_front_doors():
    package = Path(__file__).parents[1] / "kdpe_jax"
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                target = path.parents[node.level - 1].joinpath(*node.module.split("."))
                is_door = target.is_dir() or target.parent in (path.parent, package)
                assert is_door, f"{path}: {node.module}"


def test_the_version_is_the_one_that_is_cited():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert f"version: {kdpe.__version__}\n" in citation

"""Optional dependencies."""

import importlib
from types import ModuleType


def require_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. In a checkout of kdpe_jax, run: "
            f'pip install ".[{extra}]"'
        ) from error

"""The `kdpe` command."""

from ._main import console

"""The `kdpe` command."""

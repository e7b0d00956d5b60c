"""The `cdlora` command."""

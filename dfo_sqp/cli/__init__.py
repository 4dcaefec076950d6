"""The `dfo-sqp` command."""

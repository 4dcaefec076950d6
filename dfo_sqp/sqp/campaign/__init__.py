"""Descents put together: the start, a second look, averaging."""

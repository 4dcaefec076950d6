"""Whether to stop, and which point is returned."""

"""Whether to stop, whether runs bear the answer out, and which point is returned."""

"""Where steps may go: coordinates, scales, limits, and quadratic programs over them."""

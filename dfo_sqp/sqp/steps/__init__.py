"""From a model to a move."""

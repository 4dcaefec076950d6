"""Finite differences whose intervals fit the noise and the curvature."""

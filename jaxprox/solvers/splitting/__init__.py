"""Solvers for a penalty on a linear transform of the unknown."""

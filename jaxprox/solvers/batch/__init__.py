"""Least squares for many problems that share a matrix."""

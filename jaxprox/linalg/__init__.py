"""Matrices, Hessians and linear solvers. Nothing here knows of a loss or a penalty."""

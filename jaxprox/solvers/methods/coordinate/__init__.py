"""Coordinate descent on a CPU, for a matrix and a penalty that is a sum over entries or groups."""

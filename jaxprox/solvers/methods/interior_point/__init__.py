"""Trend filtering: a piecewise linear penalty on differences along a signal."""

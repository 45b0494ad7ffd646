"""Shrinkage operators, array in and array out, and the kernels behind them."""

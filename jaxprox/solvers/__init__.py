"""Losses, step rules, the forward-backward loop, and the solvers built on it."""

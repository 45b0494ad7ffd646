"""Iterations for `solve` and `unroll`. For one of your own, subclass `Method`."""

from jaxprox.solvers.methods.douglas_rachford import DouglasRachford
from jaxprox.solvers.methods.forward_backward import ForwardBackward

__all__ = ["DouglasRachford", "ForwardBackward"]

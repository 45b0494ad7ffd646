"""Numerical tests of an operator's properties.

A failure comes with a witness, which you can verify. A pass is evidence, not proof: it says that a
search found nothing. The checks run outside `jit`, in JAX's default float; float64 resolves more.
"""

from jaxprox.checks.findings import Finding, Report
from jaxprox.checks.properties import (
    continuous,
    cyclically_monotone,
    lipschitz,
    mol_grad,
    monotone,
    positive_semidefinite_jacobian,
    symmetric_jacobian,
)

__all__ = [
    "Finding",
    "Report",
    "continuous",
    "cyclically_monotone",
    "lipschitz",
    "mol_grad",
    "monotone",
    "positive_semidefinite_jacobian",
    "symmetric_jacobian",
]

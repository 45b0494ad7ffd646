"""What the checks return."""

import dataclasses

import numpy as np

from jaxprox._inputs import show


@dataclasses.dataclass(frozen=True)
class Finding:
    """The outcome of one check. It is true if the check passed.

    Attributes:
        name: The property.
        passed: Whether the search found no violation.
        value: The worst value found of the quantity that the check's documentation names.
        witness: Where it was found: points along the first axis, each of the operator's shape.
    """

    name: str
    passed: bool
    value: float
    witness: np.ndarray

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        if self.passed:
            return f"ok    {self.name} ({self.value:.4g})"
        return f"FAILS {self.name} ({self.value:.4g}) near {show(self.witness[0])}"


@dataclasses.dataclass(frozen=True)
class Report:
    """The outcome of `mol_grad`. It is true if every check passed.

    Attributes:
        findings: Each check's `Finding`, under the name of its function.
    """

    findings: dict[str, Finding]

    @property
    def passed(self) -> bool:
        """Whether the operator looks like a MoL-Grad denoiser."""
        return all(self.findings.values())

    @property
    def lipschitz(self) -> float:
        """The largest slope found, or inf if the operator jumps."""
        return self.findings["lipschitz"].value

    @property
    def beta(self) -> float | None:
        """The paper's beta, `1 / max(lipschitz, 1)`, or None if a check failed.

        The operator is then the prox of a `(1 - beta)`-weakly convex function.
        """
        return 1 / max(self.lipschitz, 1.0) if self.passed else None

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        verdict = "Not a MoL-Grad denoiser."
        if self.passed:
            verdict = (
                f"Looks like a MoL-Grad denoiser with beta = {self.beta:.4g} (evidence, not proof)."
            )
        return "\n".join([verdict, *map(str, self.findings.values())])

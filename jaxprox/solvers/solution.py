"""What a solver returns."""

import dataclasses
import enum
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxprox._inputs import PyTree


class _Code(enum.IntEnum):
    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        """Lets `Status(solution.status)` take a scalar array, which is not hashable."""
        return cls(value.item()) if isinstance(value, Array | np.ndarray) else None


class Status(_Code):
    """How an iteration ended. Compare with `Solution.status`."""

    CONVERGED = 0
    """The stopping rule was met."""
    STEP_LIMIT = 1
    """`max_steps` ran out first."""
    DIVERGED = 2
    """The iterates grew without bound."""
    NONFINITE_INPUT = 3
    """The data, the start or a traced parameter was NaN, infinite or out of range."""
    STALLED = 4
    """The moves fell to the level of rounding, but the problem is too ill-conditioned to trust."""


class Guarantee(_Code):
    """What is known of the limit of `minimize`. Compare with `Solution.guarantee`."""

    NONE = 0
    """Nothing: the step is too large, or the iteration failed."""
    STATIONARY = 1
    """The objective ends below its start, and limits are stationary points."""
    GLOBAL = 2
    """The objective is convex, and the limit is a global minimiser."""


_ADVICE = {
    Status.CONVERGED: "converged",
    Status.STEP_LIMIT: "reached the step limit: raise max_steps, or scale the columns of A alike",
    Status.DIVERGED: "diverged: lower the step, to 1 / loss.smoothness at most",
    Status.NONFINITE_INPUT: "met NaN or inf: check the data, x0, the step and every parameter",
    Status.STALLED: "stalled at the level of rounding: scale the columns of A, or use float64",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """The result of a solver. Under `vmap`, every field has one entry for each trial.

    Attributes:
        x: The last iterate.
        status: A `Status`, as an integer array.
        steps: The number of steps taken.
        residual: The length of the last move, relative to the size of the iterate.
        guarantee: From `minimize`: a `Guarantee`, as an integer array.
        error_bound: From `minimize`: a bound on the Euclidean distance from `x` to the minimiser,
            or inf where the objective is not known to be strongly convex.
        iterates: With `record=True`: x_0 to x_K along a new first axis, K being `max_steps`.
        half_steps: With `record=True`: the K points after each gradient step.
    """

    x: PyTree
    status: Array
    steps: Array
    residual: Array
    guarantee: Array | None = None
    error_bound: Array | None = None
    iterates: PyTree = None
    half_steps: PyTree = None

    @property
    def converged(self) -> Array:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> str:
        """The status in words, with a remedy. For a batch, a count of each. Not under `jit`."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        if np.ndim(self.status) == 0:
            return _ADVICE[Status(codes[0])]
        return "; ".join(f"{n} {_ADVICE[Status(c)]}" for c, n in zip(codes, counts, strict=True))

"""Finds the few columns that explain the data, with nothing to tune."""

import jax.numpy as jnp

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike
from jaxprox.losses.data import matrix_problem
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.recovery import included, selection
from jaxprox.recovery.problem import Options
from jaxprox.solvers.solution import Solution


def recover(
    A: ArrayLike,
    y: ArrayLike,
    k: int | None = None,
    *,
    intercept: bool = False,
    nonnegative: bool = False,
    max_k: int | None = None,
    include: ArrayLike | None = None,
    n_starts: int = 16,
    n_steps: int = 200,
    polish: bool = True,
) -> Solution:
    """A vector with few nonzeros that makes `|Ax - y|` small.

    Given `k`, it is the least-squares fit of the best `k` columns found. Otherwise the number is
    chosen by Bayesian evidence, with no noise level needed, and x is the posterior mean on those
    columns: their fit, shrunk a little if the noise is strong.

    It is a heuristic, since the exact problem is NP-hard. It searches from more starts the harder
    the problem is. The result is deterministic, and differentiable in `A` and `y` on its support.

    Args:
        A: A real or complex matrix of any shape: dense, SciPy sparse or BCOO. Its columns may be
            in any units.
        y: The measurements, of shape (M,). Or (M, T), and then x has T columns with one support.
        k: The most nonzeros, a concrete integer. None chooses it.
        intercept: Whether to fit a constant too. It does not count towards k.
        nonnegative: Whether x must be zero or more. A and y must then be real.
        max_k: The largest k to choose from. The default is about `4 * sqrt(M)`, and outside `jit`
            it doubles while the choice comes near it. If k is given too, it is the largest k that
            shares this call's program under `jit` or `vmap`.
        include: Columns that every subset holds: their positions, a mask, or their names if A is
            a DataFrame. They count in k, even one whose coefficient comes out as zero.
        n_starts: The most starts from relaxed top-k shrinkage. With 0 there is no search: the
            result is that of orthogonal matching pursuit, which is far quicker under `vmap`.
        n_steps: The number of relaxed steps from each of them.
        polish: If False, the best of those starts is the result, with no other search. It needs k.

    Returns:
        A `Solution`. `converged` means that no single swap of columns helps (with `polish=False`
        or `n_starts=0`, only that the input was finite). `residual` is `|Ax - y| / |y|`, with both
        centred if there is an intercept. If k was chosen, `scores` has the evidence for each size.

    Examples:
        >>> A, y, x = jp.sparse_problem(jax.random.key(0), 40, 100, k=5, snr_db=40)
        >>> solution = jp.recover(A, y)
        >>> print(jnp.flatnonzero(solution.x), solution.scores.argmax())
        [0 1 2 3 4] 5
    """
    if callable(A) and not hasattr(A, "matvec"):
        raise TypeError(
            "A must be a matrix; for a function, use minimize with relax(TopK(k), delta)."
        )
    names, (A, y) = getattr(A, "columns", None), matrix_problem(A, y)
    include = included.marks(include, A.shape[1], names)
    loss, n = LeastSquares(A, y, intercept=intercept), A.shape[1]
    if _inputs.flag(nonnegative, "nonnegative") and any(map(jnp.iscomplexobj, (A, y))):
        raise TypeError(
            "nonnegative needs a real A and y; stack the real part of each on its imaginary part."
        )
    effort = _inputs.integer(n_starts, "n_starts"), _inputs.integer(n_steps, "n_steps", 1)
    options = Options(bool(nonnegative), *effort)
    max_k = None if max_k is None else min(_inputs.integer(max_k, "max_k", 1), n)
    if k is None:
        if not polish:
            raise ValueError("polish=False needs k, since the search is what chooses it; pass k.")
        return selection.of_any_size(loss, max_k, include, options)
    k = _inputs.integer(k, "k", high=max_k or n)
    return selection.of_size(loss, k, max_k, include, options, polish)

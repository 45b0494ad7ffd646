"""Finds the few columns that explain the data, with nothing to tune."""

import jax.numpy as jnp

from jaxprox import _inputs
from jaxprox._guards import unguarded
from jaxprox._inputs import ArrayLike
from jaxprox._ranges import NONNEGATIVE
from jaxprox.losses.data import refuse_foreign_operator
from jaxprox.losses.least_squares import LeastSquares
from jaxprox.recovery import included, selection
from jaxprox.recovery.problem import Options
from jaxprox.solvers.solution import Solution


@unguarded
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
    min_noise: ArrayLike = 0.0,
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
        min_noise: The least deviation to assume for the noise in y. A fit that comes this near
            counts as exact, so no column is added to explain less. It is for clean data with a
            small systematic error, as finite differences have.

    Returns:
        A `Solution`. `converged` means that no single swap of columns helps (with `polish=False`
        or `n_starts=0`, only that the input was finite). The status is `STALLED` if the columns so
        nearly depend on each other that rounding may have moved x by a tenth. `residual` is
        `|Ax - y| / |y|`, with both centred if there is an intercept. If k was chosen, `scores` has
        the evidence for each size.

    Examples:
        >>> A, y, x, *_ = jp.random_problem(jax.random.key(0), 40, 100, k=5, snr_db=40)
        >>> solution = jp.recover(A, y)
        >>> print(((solution.x != 0) == (x != 0)).all(), solution.scores.argmax())
        True 5
    """
    refuse_foreign_operator(A)
    if callable(A):
        raise TypeError(
            "A must be a matrix; for a function, use minimize with relax(TopK(k), delta)."
        )
    loss = LeastSquares(A, y, intercept=intercept)
    n = loss.A.shape[1]
    include = included.marks(include, n, getattr(loss, "_names", None))
    min_noise = _inputs.checked(min_noise, "min_noise", NONNEGATIVE.scalar())
    if _inputs.is_traced(min_noise):
        loss = loss._with(_min_noise=_inputs.parameter(min_noise, "min_noise", NONNEGATIVE, float))
    elif min_noise:
        loss = loss._with(_min_noise=min_noise)
    if _inputs.flag(nonnegative, "nonnegative") and any(map(jnp.iscomplexobj, (loss.A, loss.y))):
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

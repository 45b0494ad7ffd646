"""Finds k columns that explain the data, with nothing to tune."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import _inputs, _linalg, _memory
from jaxprox._inputs import ArrayLike
from jaxprox._jax.compiling import jit
from jaxprox._jax.factorise import in_turn, svd
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._linalg import adjoint, adjoint_product, matmul
from jaxprox.losses.data import dense_problem
from jaxprox.losses.spectrum import square_factor
from jaxprox.penalties.relaxation import relax
from jaxprox.penalties.trimmed import TopK
from jaxprox.recovery import subsets
from jaxprox.shrinkage.polar import row_norms
from jaxprox.solvers.solution import Solution, Status, blank_if_bad

# Chosen on Gaussian matrices of 25 and 30 rows by 100, with Gaussian and with equal magnitudes.
_FIRST_DELTA, _LAST_DELTA = 100.0, 3.0
_FIRST_SHARE_OF_K = 0.15
_RIDGE = 0.01
_MOMENTUM = 0.95
_WIDEST_TILT = 0.8


def recover(
    A: ArrayLike,
    y: ArrayLike,
    k: int,
    *,
    n_starts: int = 16,
    n_steps: int = 200,
    polish: bool = True,
) -> Solution:
    """A vector with at most `k` nonzeros that makes `|Ax - y|` small.

    The columns are scaled alike. Relaxed top-k shrinkage is then iterated while delta falls from
    100 to 3, from several starts that favour different columns. Each support is improved by
    single swaps, and the best is fitted by least squares. It is a heuristic: the exact problem is
    NP-hard. The result is deterministic, and differentiable in `A` and `y` on its support.

    Args:
        A: A real or complex matrix of any shape. There is no intercept: centre A and y for one.
        y: The measurements, one for each row.
        k: The most nonzeros, a concrete integer.
        n_starts: The number of starts. Time grows with it, and so does the chance of success.
        n_steps: The number of relaxed steps from each start.
        polish: Whether to try swaps.

    Returns:
        A `Solution`. `converged` means that no single swap lowers the residual (with
        `polish=False`, only that the input was finite), and `residual` is `|Ax - y| / |y|`.

    Examples:
        >>> A, y, x = jp.sparse_problem(jax.random.key(0), 40, 100, k=10, snr_db=30)
        >>> print(jp.system_mismatch(jp.recover(A, y, 10).x, x) < 1e-2)
        True
    """
    if callable(A) and not hasattr(A, "matvec"):
        raise TypeError(
            "A must be a matrix; for a function, use minimize with relax(TopK(k), delta)."
        )
    A, y = dense_problem(A, y)
    if y.ndim != 1:
        raise ValueError(f"y must be a vector, got shape {y.shape}; for several, use jax.vmap.")
    k = _inputs.integer(k, "k", high=A.shape[1])
    n_starts, n_steps = (
        _inputs.integer(n_starts, "n_starts", 1),
        _inputs.integer(n_steps, "n_steps", 1),
    )
    # This is within a fifth of what XLA counts.
    n_bytes = (2 * n_starts + 3) * (A.shape[0] + k) * A.shape[1] * A.dtype.itemsize
    what = f"Searching A {A.shape} from {n_starts} starts"
    _memory.require(n_bytes, what, "lower n_starts", _memory.default_device())
    return _recover(A, y, k, n_starts, n_steps, bool(polish))


@jit("k", "n_starts", "n_steps", "polish")
def _recover(A: Array, y: Array, k: int, n_starts: int, n_steps: int, polish: bool) -> Solution:
    dtype = _inputs.working_dtype(A.dtype, y.dtype)
    out_dtype = A.dtype if A.dtype == y.dtype else dtype
    finite = _linalg.all_finite((A, y))
    A, y = (jnp.where(finite, a, 0).astype(dtype) for a in (A, y))
    column_sizes, y_size = (_size(a).astype(dtype) for a in (A.T, y))
    A, y = A / column_sizes[None], y / y_size

    x, settled, steps = jnp.zeros(A.shape[1], dtype), jnp.bool(True), jnp.int32(0)
    if k:
        fixed = lax.stop_gradient((A, y))
        if A.shape[0] > A.shape[1] + 1 and may_be_sharded(A):  # The same residuals, in few rows.
            factor = square_factor(jnp.concatenate([A, y[:, None]], 1))
            fixed = factor[:, :-1], factor[:, -1]
        search = functools.partial(subsets.polish, *fixed, max_swaps=10 * k + 10 if polish else 0)
        supports = _supports(*fixed, k, n_starts, n_steps)
        found = jax.vmap(search)(subsets.diversify(supports, A.shape[1]) if polish else supports)
        best = jax.tree.map(lambda a: a[jnp.argmin(found.cost)], found)
        cutoff = 8 * k**0.5 * float(jnp.finfo(dtype).eps)
        inverse = in_turn(jnp.linalg.pinv, A[:, best.columns], rtol=cutoff)
        x = x.at[best.columns].set(matmul(inverse, y))
        settled, steps = best.settled | (not polish), n_steps + best.swaps

    status = jnp.where(settled, jnp.int32(Status.CONVERGED.value), Status.STEP_LIMIT.value)
    status = jnp.where(finite, status, Status.NONFINITE_INPUT.value)
    x, residual = blank_if_bad(status, (x * y_size / column_sizes, _linalg.norm(matmul(A, x) - y)))
    return Solution(x.astype(out_dtype), status, steps, residual)


def _size(rows: Array) -> Array:
    norms = lax.stop_gradient(row_norms(rows))
    return jnp.where(norms > 0, norms, 1)


def _supports(A: Array, y: Array, k: int, n_starts: int, n_steps: int) -> Array:
    """The k columns that continuation in delta ends on, for each start."""
    # A ridge inverse in place of step * A^H gives every measured direction about a full step.
    u, s, vh = svd(A)
    gains = s / jnp.maximum(s**2 + _RIDGE * jnp.mean(s**2), jnp.finfo(s.dtype).tiny)
    rows, target = (
        (gains * s).astype(A.dtype)[:, None] * vh,
        gains.astype(A.dtype) * matmul(adjoint(u), y),
    )

    def from_start(log_tilt: Array, grows: Array) -> Array:
        def advance(state: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], None]:
            x, previous = state
            point = x + _MOMENTUM * (x - previous)
            half = point + adjoint_product(vh, target - matmul(rows, point))
            delta = _FIRST_DELTA * (_LAST_DELTA / _FIRST_DELTA) ** time
            share = jnp.where(grows, _FIRST_SHARE_OF_K + time * (1 - _FIRST_SHARE_OF_K), 1)
            count = jnp.maximum(jnp.round(k * share), 1)
            tilt = jnp.exp(jnp.where(grows, 1 - time, 1) * log_tilt).astype(A.dtype)
            return (relax(TopK(count), delta).prox(half * tilt) / tilt, x), None

        zero, times = jnp.zeros_like(A[0]), jnp.linspace(0, 1, n_steps, dtype=s.dtype)
        return lax.top_k(jnp.abs(lax.scan(advance, (zero, zero), times)[0][0]), k)[1]

    noise = jax.random.normal(jax.random.key(0), (n_starts, A.shape[1]), jnp.float32)
    spread = jnp.linspace(0, _WIDEST_TILT, n_starts, dtype=s.dtype)[:, None]
    # A growing k with a fading tilt suits wide matrices and magnitudes that differ. The other
    # starts suit equal magnitudes, and stay apart on a tall matrix, where faded ones all agree.
    grows = (jnp.arange(n_starts) % 3 != 1) & (n_steps > 1)
    return jax.vmap(from_start)(spread * noise.astype(s.dtype), grows)

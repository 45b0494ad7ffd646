"""Matrix factorisations that cannot deadlock under `vmap`.

Before JAX 0.12.1, a batched LAPACK call hands its matrices to XLA's thread pool and waits for them
on a thread of that pool. As many such calls as there are threads wait for ever, and independent
calls in one program do run side by side. A call on one matrix does not use the pool.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jaxprox._arrays import namespace, plus_diagonal
from jaxprox._jax import programs
from jaxprox._jax.compiling import jit
from jaxprox._jax.digests import digest
from jaxprox._jax.opaque import with_rule

BATCHES_CAN_DEADLOCK = jax.__version_info__ < (0, 12, 1)
_FACTORISATIONS = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "
    "triangular_solve tridiagonal tridiagonal_solve".split()
)


def in_turn(factorise: Callable[..., Any], *arrays: Array, **options: Any) -> Any:
    """`factorise(*arrays, **options)` for one matrix. Under `vmap`, a CPU takes them in turn."""
    if not BATCHES_CAN_DEADLOCK:
        return factorise(*arrays, **options)
    return _compiled(factorise, tuple(options.items()), *arrays)


def svd(a: Array, compute_uv: bool = True) -> Any:
    """The thin SVD of the last two axes."""
    if a.ndim > 2:
        return jax.vmap(functools.partial(svd, compute_uv=compute_uv))(a)
    return in_turn(jnp.linalg.svd, a, full_matrices=False, compute_uv=compute_uv)


def solve_positive(matrix: Array, b: Array, shift: Array) -> Any:
    """Solves with a positive semidefinite matrix plus `shift` times the identity.

    Do not differentiate it: under `vmap`, the derivative's own solves would not be taken in turn.
    """
    xp = namespace(matrix)
    shifted = plus_diagonal(matrix, xp.maximum(shift, np.finfo(matrix.dtype).tiny ** 0.5))
    return np.linalg.solve(shifted, b) if xp is np else in_turn(_cholesky_solve, shifted, b)


def inverse_of_positive(matrix: Array) -> Any:
    """For a small matrix. Gauss-Jordan steps need no LAPACK, so derivatives are safe in `vmap`."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.inv(matrix) if np.isfinite(matrix).all() else np.nan * matrix
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)

    def eliminate(i: Array, both: Array) -> Array:
        row = both[i] / both[i, i]
        return both - (both[:, i] - eye[i])[:, None] * row[None]

    both = jax.lax.fori_loop(0, len(eye), eliminate, jnp.concatenate([matrix, eye], 1))
    return both[:, len(eye) :]


def solve_factored(factor: Array, b: Array) -> Array:
    """Solves with the matrix whose lower Cholesky factor this is."""
    if namespace(factor, b) is np:
        return scipy.linalg.cho_solve((factor, True), b, check_finite=False)
    return in_turn(_substitute, factor, b)


def _cholesky_solve(matrix: Array, b: Array) -> Array:
    return _substitute(jnp.linalg.cholesky(matrix), b)


def _substitute(factor: Array, b: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), b)


def each_in_turn(program: ClosedJaxpr) -> ClosedJaxpr:
    """A user's program, with each of its own factorisations sent through `in_turn`."""

    def rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        if eqn.primitive.name in _FACTORISATIONS:
            one = functools.partial(in_turn, eqn.primitive.bind, **eqn.params)
            for _ in range(max(map(jnp.ndim, operands)) - 2):
                one = jax.vmap(one)
            return jax.tree.leaves(one(*operands))
        if eqn.primitive.name == "custom_vmap_call" or not any(
            map(_factorises, jaxprs_in_params(eqn.params))
        ):
            return programs.bind(eqn, operands)
        if eqn.primitive.name in programs.CALLS:
            return programs.evaluate(eqn.params[programs.CALLS[eqn.primitive.name]], operands, rule)
        with eqn.ctx.manager:
            params = {key: programs.rebuilt(p, rule) for key, p in eqn.params.items()}
            return programs.rebind(eqn, operands, params)

    needed = BATCHES_CAN_DEADLOCK and _factorises(program)
    return programs.rebuilt(program, rule) if needed else program


def _factorises(program: Any) -> bool:
    return bool(digest(program).primitives & _FACTORISATIONS)


def must_run_alone(primitives: frozenset[str]) -> bool:
    """An FFT can wait on the pool in the same way, cannot be split, and has no known fix."""
    return "fft" in primitives


@jit("factorise", "options")
def _compiled(factorise: Callable[..., Any], options: tuple[Any, ...], *arrays: Array) -> Any:
    function = functools.partial(factorise, **dict(options))
    program, out = jax.make_jaxpr(function, return_shape=True)(*arrays)
    return jax.tree.unflatten(jax.tree.structure(out), _looped(jaxpr_as_fun(program))(*arrays))


def _looped(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    mappable = jax.custom_batching.custom_vmap(function)

    @mappable.def_vmap
    def _(size: int, mapped: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        out = lax.platform_dependent(
            *(a if m else lax.broadcast(a, (size,)) for a, m in zip(arrays, mapped, strict=True)),
            cpu=lambda *stacks: lax.map(lambda one: mappable(*one), stacks),
            default=jax.vmap(function),
        )
        return out, [True] * len(out)

    def derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        """The factors are found in turn. `custom_vmap` could not transpose the linear part."""
        out, linear = in_turn(functools.partial(jax.linearize, function), *primals)
        zero = jax.custom_derivatives.SymbolicZero
        pairs = zip(primals, tangents, strict=True)
        return out, linear(*(jnp.zeros_like(a) if type(t) is zero else t for a, t in pairs))

    return with_rule(lambda *arrays: mappable(*arrays), derivative)

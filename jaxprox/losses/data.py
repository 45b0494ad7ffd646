"""Checks and converts the data of a regression."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR
from jax.typing import DTypeLike

from jaxprox import _inputs
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.compiling import is_eager
from jaxprox._jax.phases import fits_the_host
from jaxprox._jax.placing import on_the_device
from jaxprox._jax.tracing import Traced, trace
from jaxprox.linalg.padding import aligned


def as_given(value: ArrayLike, name: str) -> Any:
    """In the user's own precision."""
    if scipy.sparse.issparse(value):
        return value if value.dtype.kind in "fc" else value.astype(float)
    return value if isinstance(value, BCOO | BCSR) else _inputs.floating(value, name)


def as_array(value: ArrayLike, name: str) -> Array:
    """`_inputs.as_array`, but it compiles nothing for a new shape, and copies only once."""
    array = _inputs.floating(value, name)
    return cast(array, jax.dtypes.canonicalize_dtype(array.dtype))


def cast(array: Any, dtype: DTypeLike) -> Array:
    """A JAX array that no later change to a NumPy one can reach."""
    if isinstance(array, Array) and array.dtype == dtype and not array.weak_type:
        return array
    if not fits_the_host(array):
        return jnp.asarray(array).astype(dtype)
    copy = aligned(array.shape, dtype)
    with np.errstate(over="ignore"):
        copy[...] = array
    return on_the_device(copy)


def as_matrix(A: ArrayLike, name: str = "A") -> Array | BCOO:
    """A dense array, or a sparse one as a plain list of entries.

    A constant stays one under a trace, so that the choice of a method can read it.
    """
    if not (is_eager() or _inputs.is_traced(A)) and jax.sharding.get_abstract_mesh().empty:
        with jax.core.eval_context():
            return as_matrix(A, name)
    if scipy.sparse.issparse(A):
        if not (A.format in ("csr", "csc") and A.has_canonical_format):
            A = A.tocsr(copy=True)
            A.sum_duplicates()
        A = A.tocoo(copy=False)
        return BCOO((as_array(A.data, name), cast(np.stack(A.coords, 1), np.int32)), shape=A.shape)
    if isinstance(A, BCSR):
        A = A.to_bcoo()
    if not isinstance(A, BCOO):
        return as_array(A, name)
    if A.n_batch or A.n_dense:
        A = A.update_layout(n_batch=0, n_dense=0)
    return BCOO((as_array(A.data, name), A.indices), shape=A.shape)


def matched(A: Any, y: ArrayLike) -> tuple[Any, Array]:
    y = as_array(y, "y")
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(
            f"A must be a matrix with rows and columns, got shape {A.shape}; "
            "for several problems, use jax.vmap."
        )
    if y.ndim not in (1, 2) or y.shape[0] != A.shape[0]:
        raise ValueError(
            f"y must have one entry for each of A's {A.shape[0]} rows, got shape {y.shape}; "
            "check that A is not transposed."
        )
    if not y.size:
        raise ValueError(f"y has no columns, as its shape is {y.shape}; pass one at least.")
    return A, y


def warn_of_pandas_traps(**arguments: Any) -> None:
    """pandas skips NaN and matches rows by their labels, so its users may expect that here."""
    for name, table in arguments.items():
        for where, column in _inputs.columns(table, name):
            if column.hasnans:
                message = (
                    f"{where} has missing values, so the result is NaN; use dropna() or fillna()."
                )
                warnings.warn(message, stacklevel=_inputs.users_level())
                break
    labelled = [(name, a.index) for name, a in arguments.items() if _inputs.is_pandas(a)]
    for name, index in labelled[1:]:
        first, labels = labelled[0]
        if len(index) == len(labels) and not index.equals(labels):
            warnings.warn(
                f"The indexes of {first} and {name} differ, and rows are matched by position. To "
                f"match them by label, pass {name}.loc[{first}.index].",
                stacklevel=_inputs.users_level(),
            )


def refuse_foreign_operator(A: Any, name: str = "A") -> None:
    """Refuses the operators of SciPy and pylops, unless they are written in JAX."""
    if hasattr(A, "matvec") and not (callable(A) and _computes_in_jax(A)):
        raise TypeError(
            f"{name} is a {type(A).__name__}, which JAX cannot trace; pass a dense or a SciPy "
            f"sparse matrix, such as {name} @ np.eye({name}.shape[1]), or a linear function "
            "written in jax.numpy."
        )


def _computes_in_jax(A: Any) -> bool:
    try:
        jax.eval_shape(lambda x: A(x), jnp.zeros(A.shape[1]))
    except Exception:  # Each library fails in a way of its own.
        return False
    return True


def traced(function: Callable[[PyTree], PyTree], name: str, x: PyTree) -> Traced:
    with _inputs.in_jax(name, "" if name == "function" else ", or pass a matrix"):
        return trace(function, x)

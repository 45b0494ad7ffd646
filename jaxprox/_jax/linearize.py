"""Linearises a user's function. No JAX can do that through a callback, so differences stand in."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from jaxprox import _arrays
from jaxprox._inputs import PyTree
from jaxprox._jax.closures import traces
from jaxprox._jax.programs import equations

_Map = Callable[[PyTree], PyTree]


def differentiable(fn: _Map, x: PyTree) -> bool:
    """Whether `fn` has a forward derivative."""

    def derive(x: PyTree) -> None:
        # A jvp of a custom_vjp fails only once it runs, so look for what it leaves in the program.
        program = jax.make_jaxpr(lambda x: jax.jvp(fn, (x,), (x,)))(x)
        if any(eqn.primitive.name == "custom_lin" for eqn in equations(program.jaxpr)):
            raise NotImplementedError

    return traces(derive, x)


def by_autodiff(fn: _Map, x: PyTree) -> tuple[PyTree, _Map]:
    """On a mesh nothing is kept from the first pass, since it would carry the user's types."""
    if jax.sharding.get_abstract_mesh().empty:
        return jax.linearize(fn, x)
    return fn(x), jax.checkpoint(lambda v: jax.jvp(fn, (x,), (v,))[1], prevent_cse=False)


def linearize(fn: _Map, x: PyTree) -> tuple[PyTree, _Map]:
    if differentiable(fn, x):
        return by_autodiff(fn, x)

    def difference(v: PyTree) -> PyTree:
        size = _arrays.unit_of(x)
        h = float(jnp.finfo(size.dtype).eps) ** 0.4 * size / _arrays.unit_of(v)
        ahead, behind = (fn(_arrays.add_scaled(x, t, v)) for t in (h, -h))
        return _arrays.scaled(0.5 / h, optax.tree.sub(ahead, behind))

    return fn(x), difference

"""Keeps the types of a device mesh out of the library's kernels. Every JAX needs it.

With explicit axes, each operation must say how its result is sharded, so the kernels run with
automatic axes instead. Inside `shard_map`, a loop's carry must vary over the same axes from its
start, so the kernels see every array as the same on all devices. That is safe because they hold no
collective. A user's function may hold one, so it runs with the types that it was traced with.
"""

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType, NamedSharding, PartitionSpec

from jaxprox._jax import programs
from jaxprox._jax.programs import unplaced

Axes = frozenset[Hashable]


class Typed(abc.ABC):
    """A user's function, as a pytree."""

    @property
    @abc.abstractmethod
    def varying(self) -> Axes:
        """The axes of a `shard_map` over which its result varies."""


def untyped(fn: Callable[..., Any], args: Sequence[Any], like: Any) -> Any:
    """`fn(*args)`. A result is sharded as the leaf of `like` whose shape begins with its own."""
    axes = varying_axes_of(args)

    def hide(node: Any) -> Any:
        # A function that varies already sums the derivatives of its own leaves.
        node = vary(node, axes - node.varying if _is_typed(node) else axes)
        return jax.tree.map(lambda a: _relabel(a, frozenset()), node)

    def uniform(*args: Any) -> Any:
        if not axes:
            return fn(*args)
        out = fn(*jax.tree.map(hide, args, is_leaf=_is_typed))
        return jax.tree.map(lambda a: _relabel(a, axes), out)

    mesh = _explicit_mesh(map(jax.typeof, jax.tree.leaves(args)))
    if mesh is None:
        return uniform(*args)

    def sharding(out: Any) -> NamedSharding:
        avals = map(jax.typeof, jax.tree.leaves(like))
        specs = (a.sharding.spec[: out.ndim] for a in avals if a.shape[: out.ndim] == out.shape)
        return NamedSharding(mesh, PartitionSpec(*next(specs, ())))

    automatic = jax.sharding.auto_axes(jax.jit(uniform), axes=mesh.explicit_axes)
    everywhere = NamedSharding(mesh, PartitionSpec())
    shapes = jax.eval_shape(lambda *a: automatic(*a, out_sharding=everywhere), *args)
    return automatic(*args, out_sharding=jax.tree.map(sharding, shapes))


def as_traced(program: ClosedJaxpr, values: list[Any], arguments: list[Any]) -> list[Any]:
    """Runs a user's program inside `untyped`."""

    def run(*inputs: Any) -> list[Any]:
        pairs = zip(inputs, program.in_avals, strict=True)
        inputs = tuple(_relabel(a, varying_axes(aval)) for a, aval in pairs)
        out = jax.core.eval_jaxpr(program.jaxpr, program.consts, *inputs)
        return [_relabel(a, frozenset()) for a in out]

    avals = [*program.in_avals, *program.out_avals]
    axes = {axis: None for aval in avals for axis in aval.sharding.mesh.explicit_axes}
    if not axes or jax.sharding.get_abstract_mesh().explicit_axes:
        return run(*values, *arguments)
    specs = tuple(aval.sharding.spec for aval in program.in_avals)
    return jax.sharding.explicit_axes(run, axes=tuple(axes), in_sharding=specs)(*values, *arguments)


def may_be_sharded(a: Array) -> bool:
    """Inside `untyped` only the compiler knows, and the answer is the same outside it."""
    if isinstance(a, np.ndarray):
        return False
    meshes = jax.sharding.get_abstract_mesh(), jax.typeof(a).sharding.mesh
    return any(m.shape[axis] > 1 for m in meshes for axis in m.auto_axes + m.explicit_axes)


def on_the_mesh(tree: Any) -> Any:
    """Under explicit axes, `vmap` fails on a program that was traced with a NumPy array."""
    mesh = jax.sharding.get_abstract_mesh()

    def one(a: Any) -> Any:
        aval = a if isinstance(a, jax.ShapeDtypeStruct) else jax.typeof(a)
        if isinstance(aval.sharding, NamedSharding) and not aval.sharding.mesh.empty:
            return a
        return unplaced(aval).update(sharding=NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(one, tree) if mesh.explicit_axes else tree


def without_mesh(program: ClosedJaxpr) -> ClosedJaxpr:
    """The program for whole arrays, on any device. It loses its custom rules."""
    calls = programs.CALLS | {"custom_vmap_call": "call"}

    def rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        operands = [_off_the_mesh(a, v.aval) for a, v in zip(operands, eqn.invars, strict=True)]
        if (name := eqn.primitive.name) in (
            "reshard",
            "sharding_constraint",
            "pvary",
            "jaxprox_relabel",
        ):
            return operands
        if name in calls:
            return programs.evaluate(eqn.params[calls[name]], operands, rule)
        params = {
            key: None if isinstance(p, NamedSharding) else programs.rebuilt(p, rule, unplaced)
            for key, p in eqn.params.items()
        }
        return programs.rebind(eqn, operands, params)

    return programs.rebuilt(program, rule, unplaced)


def _off_the_mesh(a: Any, aval: Any) -> Any:
    """Even a literal number carries a mesh."""
    if isinstance(a, jax.core.Tracer) or jnp.issubdtype(aval.dtype, jax.dtypes.extended):
        return a
    return np.array(a, aval.dtype)


def _explicit_mesh(avals: Any) -> Any:
    meshes = [jax.sharding.get_abstract_mesh(), *(aval.sharding.mesh for aval in avals)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
    return mesh if mesh.explicit_axes else None


def _is_typed(node: Any) -> bool:
    return isinstance(node, Typed)


def varying_axes(aval: Any) -> Axes:
    return aval.manual_axis_type.varying


def varying_axes_of(tree: Any) -> Axes:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    nodes = jax.tree.leaves(tree, is_leaf=_is_typed)
    parts = (a.varying if _is_typed(a) else varying_axes(jax.typeof(a)) for a in nodes)
    return frozenset().union(*parts)


def vary(tree: Any, axes: Axes) -> Any:
    """Makes each leaf vary over `axes`. Its derivative is then summed over them."""

    def one(a: Array) -> Array:
        missing = tuple(axes - varying_axes(jax.typeof(a)))
        return lax.pcast(jnp.asarray(a), missing, to="varying") if missing else a

    return jax.tree.map(one, tree) if axes else tree


def _relabel(a: Array, axes: Axes) -> Array:
    """Changes the type alone, in the derivative too."""
    return a if varying_axes(jax.typeof(a)) == axes else _relabel_p.bind(a, axes=axes)


_relabel_p = Primitive("jaxprox_relabel")
_relabel_p.def_impl(lambda a, axes: a)
_relabel_p.def_abstract_eval(
    lambda a, axes: a.update(manual_axis_type=ManualAxisType(varying=axes))
)
mlir.register_lowering(_relabel_p, lambda context, a, axes: [a])
ad.deflinear2(_relabel_p, lambda cotangent, a, axes: [_relabel(cotangent, varying_axes(a.aval))])
batching.defvectorized(_relabel_p)

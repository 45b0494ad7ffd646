"""Users' functions, as pytrees that `jit` knows by what they compute. It works on every JAX.

`jit` knows a function by its identity. So it compiles a fresh lambda again, and misses a change to
a variable that an old function reads. Here a function is traced at every call. Its arrays and
numbers become leaves, and the program that is left is the static part.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxprox._jax import meshes, programs, reverse_rules
from jaxprox._jax.digests import Digest, digest

_MOST_NUMBERS = 256
"""A longer list of arguments, as from an unrolled loop, would slow every call."""


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr of the lifted values and then the arguments. Equal programs compute the same."""

    key: Hashable
    outputs: Any
    """The structure of the result."""
    jaxpr: ClosedJaxpr = dataclasses.field(compare=False, repr=False)

    @property
    def digest(self) -> Digest:
        return digest(self.jaxpr)

    @property
    def shapes(self) -> Any:
        return jax.tree.unflatten(self.outputs, map(programs.unplaced, self.jaxpr.out_avals))


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["program"]
)
@dataclasses.dataclass(frozen=True)
class Traced(meshes.Typed):
    """A function for arguments of one structure, shape and dtype."""

    program: Program
    values: list[Any]

    def __call__(self, *args: Any) -> Any:
        out = meshes.as_traced(self.program.jaxpr, self.values, jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.outputs, out)

    def without_mesh(self) -> "Traced":
        """For whole arrays, on any device."""
        if not self.program.digest.on_a_mesh:
            return self
        key, jaxpr = (self.program.key, "whole"), meshes.without_mesh(self.program.jaxpr)
        return Traced(Program(key, self.program.outputs, jaxpr), self.values)

    @property
    def varying(self) -> frozenset[Hashable]:
        return frozenset().union(*map(meshes.varying_axes, self.program.jaxpr.out_avals))


def trace(fn: Callable[..., Any], *args: Any, differentiable: bool = True) -> Traced:
    """`fn` as it is now. Its custom derivatives count as part of it if it is `differentiable`."""
    args = meshes.on_the_mesh(args)
    with jax.disable_jit(False):
        # A new function each time, or JAX would answer from its own cache.
        closed, out = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)
        axes = frozenset().union(*map(meshes.varying_axes, closed.out_avals))
        if any(axes - meshes.varying_axes(aval) for aval in closed.in_avals):
            # Each device has a function of its own, so their gradients must not be summed.
            return trace(fn, *meshes.vary(args, axes), differentiable=differentiable)
        closed = reverse_rules.made_forward(closed) if differentiable else closed
        numbers = sum(_is_data(e, v) for e in closed.jaxpr.eqns for v in e.invars) <= _MOST_NUMBERS
        values = list(_liftable(closed, numbers))
        lift = jax.make_jaxpr(lambda values, *args: _lifted(closed, args, iter(values), numbers))
        jaxpr = lift(meshes.on_the_mesh(values), *jax.tree.leaves(args))
        found = digest(jaxpr)
        rules = [eqn.params["rule"] for eqn in found.rules if "rule" in eqn.params]
        if differentiable:
            rules += [*found.jits_with_rules, found.rules and _derivative_key(jaxpr, len(values))]
    key = found.text, found.objects, tuple(rules)
    return Traced(Program(key, jax.tree.structure(out), jaxpr), values)


def _liftable(program: ClosedJaxpr, numbers: bool) -> Iterator[Any]:
    """The arrays at any depth of `jit`, and if `numbers`, the floats outside it.

    An array that a `jit` holds inside a loop or a branch stays there, and counts by its value.
    """
    yield from program.consts
    for eqn in program.jaxpr.eqns:
        for atom in eqn.invars:
            if numbers and _is_data(eqn, atom):
                yield np.asarray(atom.val, atom.aval.dtype)
        if _holds_arrays(eqn):
            yield from _liftable(eqn.params["jaxpr"], False)


def _lifted(
    program: ClosedJaxpr, arguments: Sequence[Any], values: Iterator[Any], numbers: bool
) -> list[Any]:
    """Runs the program with the next of `values` in place of each thing that is `_liftable`."""

    def rule(eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        pairs = zip(eqn.invars, operands, strict=True)
        operands = [next(values) if numbers and _is_data(eqn, v) else a for v, a in pairs]
        if _holds_arrays(eqn):
            return _lifted(eqn.params["jaxpr"], operands, values, False)
        return programs.bind(eqn, operands)

    return programs.evaluate(program, arguments, rule, [next(values) for _ in program.consts])


def _is_data(eqn: JaxprEqn, atom: Any) -> bool:
    """XLA makes much better code if it knows a zero, an infinity or an exponent."""
    aval = atom.aval
    if not isinstance(atom, Literal) or not jnp.issubdtype(aval.dtype, jnp.inexact):
        return False
    exponent = eqn.primitive.name == "pow" and atom is eqn.invars[1]
    return not exponent and bool(np.all(np.isfinite(atom.val)) and np.any(atom.val))


def _holds_arrays(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "jit" and digest(eqn.params["jaxpr"]).holds_arrays


def _derivative_key(jaxpr: ClosedJaxpr, n_values: int) -> Hashable:
    """A custom rule is Python, which only its own trace can show."""

    def derivative(n_fixed: int, reverse: bool, *inputs: Any) -> Any:
        def run(*moving: Any) -> list[Any]:
            return programs.evaluate(jaxpr, inputs[:n_fixed] + moving, programs.bind)

        moving = inputs[n_fixed:]
        if not reverse:
            return jax.jvp(run, moving, tuple(map(_direction, moving)))
        out, pullback = jax.vjp(run, *moving)
        return pullback(list(map(_direction, out)))

    for mode in itertools.product([0, n_values], [True, False]):
        with contextlib.suppress(Exception):  # Each kind of rule that is lacking has its own error.
            found = digest(jax.make_jaxpr(functools.partial(derivative, *mode))(*jaxpr.in_avals))
            return found.text, found.objects
    return object()


def _direction(a: Any) -> Any:
    return a if jnp.issubdtype(a.dtype, jnp.inexact) else np.zeros(a.shape, jax.dtypes.float0)

"""Tells whether two jaxprs are the same program. It works on every JAX.

A parameter of a kind that is not known here must compare equal as an object. A new JAX can
therefore cost a compilation, but cannot make two programs pass for one.
"""

import enum
import hashlib
import re
import weakref
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_PLAIN = type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype
_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "custom_vmap_call": {"rule"},
}
"""Python functions that only a transformation calls. They are new objects at every trace."""
_IGNORED = _RULES | {"jit": {"name"}, "jaxprox_by_platform": {"again"}}


class Digest(NamedTuple):
    text: str
    """A hash of all that can be written down. It is the same in every process."""
    objects: tuple[Hashable, ...]
    """What can only be compared in this process, such as a callback."""
    primitives: frozenset[str]
    rules: tuple[JaxprEqn, ...]
    """The calls with a custom rule that are outside every `jit`."""
    jits_with_rules: tuple[Hashable, ...]
    """The bodies of the `jit` calls that hold the others. JAX traces each once."""
    on_a_mesh: bool
    holds_arrays: bool
    """Whether it has constants, itself or in a `jit` that it calls directly."""

    @property
    def calls_back(self) -> bool:
        return any("callback" in name for name in self.primitives)


_known: weakref.WeakKeyDictionary[Any, Digest] = weakref.WeakKeyDictionary()


def digest(program: ClosedJaxpr | Jaxpr) -> Digest:
    """Names play no part. The values of the program's constants do."""
    if program not in _known:
        writer = _Writer()
        consts = list(getattr(program, "consts", ()))
        writer.holds_arrays = bool(consts)
        writer.write(consts)
        writer.write_jaxpr(program.jaxpr if isinstance(program, ClosedJaxpr) else program)
        _known[program] = writer.finish()
    return _known[program]


def digest_of_values(values: Iterable[Any]) -> Digest:
    writer = _Writer()
    writer.write(list(values))
    return writer.finish()


class _Writer:
    def __init__(self) -> None:
        self.hash, self.on_a_mesh, self.holds_arrays = hashlib.sha256(), False, False
        self.objects: dict[Hashable, None] = {}
        self.primitives: set[str] = set()
        self.rules: list[JaxprEqn] = []
        self.jits_with_rules: dict[Hashable, None] = {}

    def finish(self) -> Digest:
        return Digest(
            self.hash.hexdigest(),
            tuple(self.objects),
            frozenset(self.primitives),
            tuple(self.rules),
            tuple(self.jits_with_rules),
            self.on_a_mesh,
            self.holds_arrays,
        )

    def say(self, text: str) -> None:
        self.hash.update(f"{text}\0".encode())

    def write_jaxpr(self, jaxpr: Jaxpr) -> None:
        numbers: dict[Any, int] = {}

        def define(variables: Iterable[Any]) -> None:
            for variable in variables:
                numbers[variable] = len(numbers)
                sharding = getattr(variable.aval, "sharding", None)
                self.on_a_mesh |= sharding is not None and not sharding.mesh.empty
                self.say(str(variable.aval))

        def use(atoms: Iterable[Any]) -> None:
            self.write([np.asarray(a.val) if type(a) is Literal else numbers[a] for a in atoms])

        define([*jaxpr.constvars, *jaxpr.invars])
        for eqn in jaxpr.eqns:
            use(eqn.invars)
            self.write_equation(eqn)
            define(eqn.outvars)
        use(jaxpr.outvars)

    def write_equation(self, eqn: JaxprEqn) -> None:
        name = eqn.primitive.name
        self.primitives.add(name)
        self.say(f"{name} {getattr(eqn.ctx, 'threefry_partitionable', None)}")
        if name in _RULES:
            self.rules.append(eqn)
        n_rules, skipped = len(self.rules), _IGNORED.get(name, ())
        for key in sorted(eqn.params.keys() - skipped):
            self.say(key)
            self.write(eqn.params[key])
        if name == "jit":
            self.holds_arrays |= digest(eqn.params["jaxpr"]).holds_arrays
            if len(self.rules) > n_rules:
                del self.rules[n_rules:]
                self.jits_with_rules[eqn.params["jaxpr"]] = None

    def write(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self.say(repr(value))
        elif isinstance(value, tuple | list):
            self.say(f"({len(value)}")
            for part in value:
                self.write(part)
        elif isinstance(value, frozenset):
            self.write(sorted(value, key=repr))
        elif isinstance(value, Jaxpr | ClosedJaxpr):
            inner = digest(value)
            self.say(inner.text)
            self.objects.update(dict.fromkeys(inner.objects))
            self.primitives |= inner.primitives
            self.rules += inner.rules
            self.jits_with_rules.update(dict.fromkeys(inner.jits_with_rules))
            self.on_a_mesh |= inner.on_a_mesh
        elif isinstance(value, jax.core.Tracer):  # Its value is not known, so it equals no other.
            self.objects[object()] = None
        elif hasattr(value, "__array__") and not isinstance(value, type):
            array = on_the_host(value)
            self.say(f"{array.dtype}{array.shape}")
            self.hash.update(array.tobytes())
        else:
            self.say(without_addresses(value))
            self.objects[value if isinstance(value, Hashable) else object()] = None


def without_addresses(value: Any) -> str:
    return re.sub(r"0x[0-9a-fA-F]+", "", repr(value))


def is_key(a: Any) -> bool:
    return isinstance(a, jax.Array) and jnp.issubdtype(a.dtype, jax.dtypes.prng_key)


def on_the_host(a: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(a) if is_key(a) else a)

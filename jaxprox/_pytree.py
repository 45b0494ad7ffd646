"""The base of penalties and losses: immutable objects that JAX transforms as pytrees."""

import dataclasses
import inspect
import json
from collections.abc import Callable
from typing import Any, ClassVar, Self, dataclass_transform, get_origin

import jax
import numpy as np
from jax.tree_util import GetAttrKey

_Layout = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]


@dataclass_transform(eq_default=False)
class Frozen:
    """Each subclass is a pytree. Its attributes can be set once.

    Floats, arrays and pytrees are leaves. Python integers, strings and functions are static,
    and so are the functions inside a module.
    A subclass with annotated fields and no `__init__` gets one, as a dataclass.
    """

    # Set on unflattened copies, whose leaves may be placeholders of any type.
    __slots__ = ("__dict__", "__weakref__", "_dynamic")

    _static: ClassVar[tuple[str, ...]] = ()
    """The names of other attributes that are static, such as tuples of axes."""

    def __init_subclass__(cls) -> None:
        fields = [a for a in inspect.get_annotations(cls).values() if get_origin(a) is not ClassVar]
        if "__init__" not in vars(cls) and fields:
            dataclasses.dataclass(cls, eq=False, repr=False, frozen=True)
            # The guard below serves instead, and a user's own @dataclass may now add its own.
            del cls.__setattr__, cls.__delattr__
        jax.tree_util.register_pytree_with_keys(cls, cls._with_keys, cls._unflatten, cls._flatten)
        if cls.__module__.startswith("jaxprox."):
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"jaxprox.{cls.__name__}",
                serialize_auxdata=lambda layout: json.dumps(layout).encode(),
                deserialize_auxdata=lambda data: _tuples(json.loads(data)),
            )

    def _with_keys(self) -> tuple[list[tuple[GetAttrKey, Any]], _Layout]:
        leaves, layout = self._flatten()
        return list(zip(map(GetAttrKey, layout[0]), leaves, strict=True)), layout

    def _flatten(self) -> tuple[list[Any], _Layout]:
        fields = vars(self)
        dynamic = getattr(self, "_dynamic", None)
        if dynamic is None:
            dynamic = tuple(
                name
                for name, value in fields.items()
                if name not in self._static and not _is_static(value)
            )
        static = tuple((name, value) for name, value in fields.items() if name not in dynamic)
        return [_held(fields[name]) for name in dynamic], (dynamic, static)

    @classmethod
    def _unflatten(cls, layout: _Layout, leaves: Any) -> Self:
        self = object.__new__(cls)
        vars(self).update(zip(layout[0], map(_released, leaves), strict=True), **dict(layout[1]))
        object.__setattr__(self, "_dynamic", layout[0])
        return self

    def _with(self, **changes: Any) -> Self:
        """A copy with some fields replaced by leaves, and no validation."""
        values, (names, static) = self._flatten()
        leaves = dict(zip(names, values, strict=True)) | changes
        kept = tuple((name, value) for name, value in static if name not in changes)
        return self._unflatten((tuple(leaves), kept), leaves.values())

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(
                f"{type(self).__name__} is immutable; build a new one with the {name} you want."
            )
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


def _is_static(value: Any) -> bool:
    return isinstance(value, int | str) or (callable(value) and jax.tree_util.all_leaves([value]))


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Held:
    """A function that a module has as a leaf, as those of equinox have their activations."""

    function: Callable[..., Any]


def _held(field: Any) -> Any:
    return _replaced(field, lambda a: callable(a) and not isinstance(a, Frozen), _Held)


def _released(field: Any) -> Any:
    return _replaced(field, lambda a: isinstance(a, _Held), lambda held: held.function)


def _replaced(field: Any, matches: Callable[[Any], bool], change: Callable[[Any], Any]) -> Any:
    """The same object, unless it is a pytree with a leaf that matches."""
    if field is None or isinstance(field, float | np.ndarray | np.generic | jax.Array):
        return field
    leaves, structure = jax.tree.flatten(field, lambda node: isinstance(node, Frozen | _Held))
    if jax.tree_util.treedef_is_leaf(structure) or not any(map(matches, leaves)):
        return field
    return jax.tree.unflatten(structure, [change(a) if matches(a) else a for a in leaves])

"""Penalties that only rearrange the entries: `Along`, `Blocks` and `Flat`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox import _inputs
from jaxprox._inputs import PyTree
from jaxprox.penalties.base import Kernel, Penalty, require_penalty
from jaxprox.penalties.wrapper import Combinator


class Layout(Combinator):
    _elementwise = _treats_rows_alike = False

    @property
    def _separates_rows(self) -> bool:
        return self.penalty._elementwise


class Along(Layout):
    """`penalty` along another axis than the last.

    Args:
        penalty: Any penalty. Its arrays of parameters broadcast against x with the axis moved last.
        axis: The axis, or a tuple of the two that are to be a matrix's rows and columns.

    Examples:
        >>> print(jp.Along(jp.TopK(1), 0).prox([[3.0, 1.0], [2.0, 4.0]]))  # One in each column.
        [[3. 0.]
         [0. 4.]]
    """

    _static = ("axis",)

    def __init__(self, penalty: Penalty, axis: int | tuple[int, ...]) -> None:
        require_penalty(penalty)
        self.penalty, self.axis = penalty, _inputs.axes(axis)
        if len(self.axis) > penalty._axes and not (penalty._elementwise or penalty._takes_trees):
            raise ValueError(
                f"axis has {len(self.axis)} entries, but penalty acts on {penalty._axes}; reshape "
                "x, or use Flat for the whole array."
            )

    def _check_layout(self, shape: tuple[int, ...]) -> None:
        _inputs.require_axes(self.axis, shape)

    def _view(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.moveaxis(a, self.axis, self._last), x)

    def _through(self, kernel: Kernel, x: PyTree) -> PyTree:
        def back(new: Array, old: Array) -> Array:
            return jnp.moveaxis(new, self._last, _inputs.require_axes(self.axis, old.shape))

        return jax.tree.map(back, kernel(self._view(x)), x)

    @property
    def _last(self) -> tuple[int, ...]:
        return tuple(range(-len(self.axis), 0))


class Blocks(Layout):
    """The sum of `penalty` over consecutive blocks of `size` entries along an axis.

    `Blocks(TopK(2), 4)` keeps two of every four. Inside `Blocks`, a `Grouped` penalty takes each
    block as a group.

    Args:
        penalty: Any penalty. It sees the blocks along its last axis, and their index before it.
        size: The length of a block. It must divide the length of the axis.
        axis: The axis to split.

    Examples:
        >>> print(jp.Blocks(jp.TopK(1), 2).prox([3.0, 1.0, -0.5, 0.25]))
        [ 3.   0.  -0.5  0. ]
    """

    def __init__(self, penalty: Penalty, size: int, axis: int = -1) -> None:
        require_penalty(penalty)
        self.penalty, self.size = penalty, _inputs.integer(size, "size", low=1)
        self.axis = _inputs.integer(axis, "axis", -64, 63)

    @property
    def _axes(self) -> int:  # type: ignore[override]
        return max(self.penalty._axes - 1, 1)

    def _check_layout(self, shape: tuple[int, ...]) -> None:
        _inputs.require_axes((self.axis,), shape)
        if shape[self.axis] % self.size:
            raise ValueError(
                f"size must divide the length of axis {self.axis}, got {self.size} and x of shape "
                f"{shape}; choose another axis, or pad x."
            )

    def _view(self, x: PyTree) -> PyTree:
        def split(a: Array) -> Array:
            a = jnp.moveaxis(a, self.axis, -1)
            return a.reshape(*a.shape[:-1], a.shape[-1] // self.size, self.size)

        return jax.tree.map(split, x)

    def _through(self, kernel: Kernel, x: PyTree) -> PyTree:
        def join(new: Array, old: Array) -> Array:
            new = new.reshape(*new.shape[:-2], old.shape[self.axis])
            return jnp.moveaxis(new, -1, _inputs.require_axes((self.axis,), old.shape))

        return jax.tree.map(join, kernel(self._view(x)), x)

    def _gathered(self, totals: Array) -> Array:
        return totals.sum(-1) if self.penalty._axes == 1 and not self._takes_trees else totals


class Flat(Layout):
    """`penalty` on a whole array, or a whole pytree, as one vector.

    `Flat(TopK(k))` keeps k pixels of an image, or k weights among all the layers of a network.
    The entries are in the order of `jax.flatten_util.ravel_pytree`. A batch needs `jax.vmap`.

    Build it as `Flat(penalty)`.

    Examples:
        >>> layers = {"first": jnp.array([3.0, 2.0]), "second": jnp.array([[1.0]])}
        >>> print(*jp.Flat(jp.TopK(2)).prox(layers).values())
        [3. 2.] [[0.]]
    """

    _takes_trees = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.penalty._axes > 1 and not self.penalty._takes_trees:
            raise ValueError(
                f"penalty must act on vectors, got {_inputs.show(self.penalty)}; for one budget "
                "over all groups, put Flat inside, as in Grouped(Flat(TopK(k)))."
            )

    def _view(self, x: PyTree) -> Array:
        leaves = jax.tree.leaves(x)
        dtype = _inputs.working_dtype(*(a.dtype for a in leaves))
        return jnp.concatenate([jnp.zeros(0, dtype), *(a.ravel().astype(dtype) for a in leaves)])

    def _through(self, kernel: Kernel, x: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(x)
        ends, out = list(itertools.accumulate(a.size for a in leaves)), kernel(self._view(x))
        if out.ndim > 1:
            raise ValueError(
                f"penalty turns {ends[-1]} entries into shape {out.shape}; to sweep its "
                "parameters, use jax.vmap."
            )

        def restored(part: Array, old: Array) -> Array:
            return (
                (part if np.iscomplexobj(old) else part.real).astype(old.dtype).reshape(old.shape)
            )

        return jax.tree.unflatten(structure, map(restored, jnp.split(out, ends[:-1]), leaves))

"""Gathers what the checks judge: segments that close in on rough spots, and Jacobians."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox import _inputs, _memory
from jaxprox._jax.compiling import jit
from jaxprox._jax.tracing import Traced, trace
from jaxprox._ranges import POSITIVE

_PIECES = 8


class Segments(NamedTuple):
    """Points of shape (levels, segments, 2, n), and the operator's values there.

    Each level is an eighth of the one before. They end a few roundings long.
    """

    ends: np.ndarray
    values: np.ndarray


class Survey:
    def __init__(
        self,
        key: Array,
        operator: Callable[[Array], Array],
        shape: Any,
        scale: float,
        n_samples: int,
    ) -> None:
        _inputs.function(operator, "operator", "lambda x: jp.firm(x, 1.0, 2.0)")
        axes = shape if isinstance(shape, tuple | list) else (shape,)
        self.shape = tuple(_inputs.integer(a, "shape", low=1) for a in axes)
        self.n, self.count = math.prod(self.shape), _inputs.integer(n_samples, "n_samples", low=8)
        scale = float(_inputs.checked(scale, "scale", POSITIVE.scalar()))
        seed = jax.random.key_data(_inputs.as_key(key))
        self.rng = np.random.default_rng(np.asarray(seed))

        self.dtype = jnp.zeros(()).dtype
        with _inputs.in_jax("operator"):
            out = jax.eval_shape(
                lambda x: operator(x), jax.ShapeDtypeStruct(self.shape, self.dtype)
            )
        if getattr(out, "shape", None) != self.shape or jnp.iscomplexobj(out):
            raise ValueError(
                f"operator must map real arrays of shape {self.shape} to the same, got {out}; "
                "stack the real and imaginary parts of a complex one."
            )
        coarsest = out.dtype if jnp.issubdtype(out.dtype, jnp.floating) else self.dtype
        self.eps = float(max(jnp.finfo(self.dtype).eps, jnp.finfo(coarsest).eps))
        self.operator = trace(
            lambda v: operator(v.reshape(self.shape)).ravel().astype(self.dtype),
            jax.ShapeDtypeStruct((self.n,), self.dtype),
        )
        _memory.require(8 * 128 * self.count * self.n, "The search", "lower n_samples or the shape")
        self.radii = scale * 10 ** self.rng.uniform(-3, 2, (self.count, 1))

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        flat = jnp.asarray(points.reshape(-1, self.n), self.dtype)
        return np.asarray(_values(self.operator, flat), float).reshape(points.shape)

    def rounded(self, points: np.ndarray) -> np.ndarray:
        return points.astype(self.dtype).astype(float)

    def witness(self, points: np.ndarray) -> np.ndarray:
        return points.reshape(-1, *self.shape).astype(self.dtype)

    @functools.cached_property
    def segments(self) -> Segments:
        """A jump has measure zero, so samples miss it. A segment that crosses it does not.

        Each is cut in eight, again and again. A third follow the piece that changes most, a third
        the piece that differs most from the others, and a third the piece that falls most.
        """
        ends = self.rounded(self.radii[:, None] * self.rng.normal(size=(self.count, 2, self.n)))
        rows, kind = np.arange(self.count)[:, None], np.arange(self.count)[:, None] % 3
        cuts = np.linspace(0, 1, _PIECES + 1)[None, :, None]
        values = self.evaluate(ends)
        levels = [(ends, values)]
        for _ in range(round(-math.log(8 * self.eps, _PIECES))):
            points = self.rounded((1 - cuts) * ends[:, :1] + cuts * ends[:, 1:])
            values = self.evaluate(points)
            change = np.diff(values, axis=1)
            unusual = change - np.median(change, axis=1, keepdims=True)
            fall = -(change * np.diff(points, axis=1)).sum(-1)
            scores = [np.linalg.norm(change, axis=-1), np.linalg.norm(unusual, axis=-1), fall]
            pair = np.choose(kind, scores).argmax(1)[:, None] + np.arange(2)[None]
            ends, values = points[rows, pair], values[rows, pair]
            levels.append((ends, values))
        return Segments(*map(np.stack, zip(*levels, strict=True)))

    @functools.cached_property
    def jacobians(self) -> tuple[np.ndarray, np.ndarray]:
        """Points, random and close to the rough spots, and the Jacobians there."""
        n_bytes = 8 * 4 * 3 * self.count * self.n**2
        _memory.require(n_bytes, f"Jacobians of size {self.n}", "lower n_samples or the shape")
        ends = self.segments.ends
        ends = ends[[0, len(ends) // 3, len(ends) * 2 // 3]].reshape(-1, 2, self.n)
        share = self.rng.uniform(size=(len(ends), 1))
        points = self.rounded((1 - share) * ends[:, 0] + share * ends[:, 1])

        def at_points(differentiate: Callable[..., Any]) -> np.ndarray:
            flat = jnp.asarray(points, self.dtype)
            return np.asarray(_jacobians(differentiate, self.operator, flat), float)

        try:
            return points, at_points(jax.jacfwd)
        except (TypeError, NotImplementedError):  # A custom_vjp has no forward derivative.
            return points, at_points(jax.jacrev)


@jit()
def _values(operator: Traced, points: Array) -> Array:
    return jax.vmap(operator)(points)


@jit("differentiate")
def _jacobians(differentiate: Callable[..., Any], operator: Traced, points: Array) -> Array:
    return lax.map(differentiate(lambda v: operator(v)), points, batch_size=8)

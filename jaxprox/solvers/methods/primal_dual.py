"""The primal-dual form of the paper's iteration, for any shrinkage function T on L x.

It is the Condat-Vu iteration. The step mu is T's own, so if T is the prox of mu g, the limit
minimises loss(x) + g(L x). The term a |L x|^2 / (2 mu) moves from the loss to g, which makes g
convex even where T is steeper than 1. With the dual variable v in the units of L x:

    w = v + (1 - a) L x,    v' = w - (1 - a) T(w),
    x' = x - tau (mu grad loss(x) + L^T (2 v' - v - a L x)),    tau = 1 / (1 + (1 - a) |L|^2).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._arrays import add_scaled, norm, scaled
from jaxprox._coordinates import Coordinates
from jaxprox._inputs import ArrayLike, PyTree
from jaxprox._jax.autodiff import tangent
from jaxprox._jax.closures import as_pytree, without_derivative
from jaxprox.losses.base import Loss
from jaxprox.solvers.iteration import Iteration
from jaxprox.solvers.methods.base import Method
from jaxprox.solvers.methods.forward_backward import BLOW_UP, Map, Shrinking
from jaxprox.solvers.methods.splitting.split import Split, baseline
from jaxprox.solvers.transforms import Transform

_LARGEST_A = 0.9


class _State(NamedTuple):
    x: PyTree
    """Less the `level`."""
    v: PyTree
    half: PyTree
    pulled: PyTree
    """x after its own forward step, which gives its moves their scale."""
    gradient: Map
    a: Array
    tau: Array
    level: PyTree
    unseen: PyTree
    """L times the level. It is zero, but a change of L may see it."""


class PrimalDual(Shrinking):
    def __init__(self, shrink: Map, step: ArrayLike, transform: Transform, centres: bool) -> None:
        """If it `centres`, it takes off any baseline that would loosen its stop."""
        super().__init__(shrink, step)
        self.transform, self.centres = transform, centres

    def init(self, loss: Loss, x0: PyTree) -> PyTree:
        objective, L, level, unseen = loss._objective(x0), self.transform.operator(x0), None, None
        rho, squared_norm = without_derivative(
            lambda: (objective.least_curvature(), self.transform.squared_norm(x0))
        )
        if self.centres and objective.quadratic and hasattr(x0, "shape"):
            split = Split(objective, None, self.transform, x0)
            level = split.coordinates.tree(without_derivative(lambda: baseline(split)[0]))
            objective, x0 = objective.about(level), x0 - level
            unseen = jax.tree.map(tangent, L.times(level))
        a = lax.stop_gradient(jnp.fmin(self._step(x0) * rho / squared_norm, _LARGEST_A))
        zeros = jax.tree.map(jnp.asarray, self.transform.zeros())
        gradient = as_pytree(objective.repeated_gradient(), x0)
        return _State(
            x0, zeros, zeros, x0, gradient, a, 1 / (1 + (1 - a) * squared_norm), level, unseen
        )

    def update(self, loss: Loss, state: PyTree) -> PyTree:
        x, v, _, _, gradient, a, tau, _, unseen = state
        L = self.transform.operator(x)
        image = L.predict(x) if unseen is None else optax.tree.add(L.predict(x), unseen)
        pull = optax.tree.sub(
            scaled(self._step(x), gradient(x)), L.adjoint_times(add_scaled(v, a, image))
        )
        pulled, w = add_scaled(x, -tau, pull), add_scaled(v, 1 - a, image)
        v = add_scaled(w, a - 1, self._shrunk(w))
        x = add_scaled(pulled, -2 * tau, L.adjoint_times(v))
        return state._replace(x=x, v=v, half=w, pulled=pulled)

    def estimate(self, state: PyTree) -> PyTree:
        return state.x if state.level is None else state.x + state.level

    def _recorded(self, x: PyTree) -> PyTree:
        return x, self.transform.zeros()

    def _bound(self, loss: Loss, x0: PyTree) -> Method:
        return self._with_traced_shrink(self.transform.zeros())

    def _iteration(self, loss: Loss, x0: PyTree, schedule: tuple[PyTree, ...]) -> Iteration:
        return _Judged(self, loss, x0, schedule)


class _Judged(Iteration):
    """The limit of v need not be unique, and v may near it slowly. So only x is held to `tol`."""

    growth = BLOW_UP

    def watched(self, state: PyTree) -> tuple[PyTree, Array]:
        return state.x, jnp.maximum(norm(state.x), norm(state.pulled))

    def restarted(self, x: PyTree) -> PyTree:
        return self.start._replace(x=x)

    def gain(self, state: PyTree, needed: Array) -> Array:
        return self.pushed(state, needed, False, 1 / 8)

    def allowed(self, tol: Array) -> Array:
        return 8 * jnp.maximum(tol, 1024 * float(jnp.finfo(tol.dtype).eps))

    def unsettled(
        self, old: PyTree, new: PyTree, size: Array, peaks: list[Array], step: bool
    ) -> Array:
        move = norm(optax.tree.sub(new[:2], old[:2]))
        return jnp.where(step & (move != 0), move / size, 0)

    def attach(self, state: PyTree, converged: Array, **options: Any) -> PyTree:
        c = Coordinates(self.x0)
        return super().attach(state, converged, count=c.size, tol=max(c.eps**0.4, 1e-6))

"""Chooses the method for a problem with a transform."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._inputs import PyTree
from jaxprox._jax.compiling import jit
from jaxprox.losses.base import Loss
from jaxprox.penalties import trees
from jaxprox.solvers.solution import Settings, Solution
from jaxprox.solvers.splitting import stages as splitting
from jaxprox.solvers.splitting.transforms import Transform
from jaxprox.solvers.trends import signals
from jaxprox.solvers.trends import stages as trends
from jaxprox.solvers.trends.signals import Signals


def solve(
    loss: Loss, penalty: PyTree, like: PyTree, x0: PyTree, settings: Settings, L: Transform
) -> Solution:
    """`like` is shaped as the penalty of one stage."""
    layout, is_sure = signals.find(loss, like, x0, L)
    if layout is not None:
        return (trends.solve if is_sure else _either)(loss, penalty, x0, settings, L, layout)
    return _by_splitting(loss, trees.for_jit(penalty, L.zeros(), like), x0, settings, L)


def _by_splitting(
    loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, L: Transform
) -> Solution:
    program = splitting.path if settings.of_a_path else splitting.minimize
    return program(loss, penalty, x0, settings, L)


@jit("layout", large=True)
def _either(
    loss: Loss, penalty: PyTree, x0: PyTree, settings: Settings, L: Transform, layout: Signals
) -> Solution:
    """Traced values decide whether it is a trend. The other method takes no step."""

    def arguments(chosen: Array) -> tuple[Loss, PyTree, PyTree, Settings, Transform]:
        """The derivative of the method that is not chosen is NaN, and must reach no input."""
        data = loss, penalty, L
        own = jax.tree.map(lambda a: jnp.where(chosen, a, lax.stop_gradient(a)), data)
        limited = settings._replace(max_steps=jnp.where(chosen, settings.max_steps, 0))
        return own[0], own[1], x0, limited, own[2]

    is_trend = signals.describes(layout, loss, x0, L)
    return optax.tree.where(
        is_trend, trends.solve(*arguments(is_trend), layout), _by_splitting(*arguments(~is_trend))
    )

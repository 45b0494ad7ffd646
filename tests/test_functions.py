"""A user's function is read afresh at every call, and is compiled again only if it has changed."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxprox as jp
from jaxprox._jax.tracing import trace
from tests.reference import close

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, ZERO, X = jax.random.key(0), np.zeros(3, np.float32), np.float32([0.4, -2.0, 3.5])
EYE = np.eye(3, dtype=np.float32)
notebook = types.SimpleNamespace(t=None, y=None)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def soft(x, t):
    return np.sign(x) * np.maximum(np.abs(x) - t, 0)


def misfit(x):
    return notebook.t * ((x - notebook.y) ** 2).sum() / 2


def stretch(x):
    return notebook.t * x


def shrink(x):
    return jp.soft(x, notebook.t)


def cut(x):
    return jp.hard(x, notebook.t)


def trial(key):
    inner = jax.jit(lambda: jax.jit(lambda: jnp.asarray(notebook.y) * 2)())
    return notebook.t * inner() + 0 * jax.random.uniform(key)


def iterate(f, **options):
    return jp.forward_backward(jp.LeastSquares(EYE, notebook.y), f, ZERO, 1.0, **options).x


CALLS = {
    "Smooth": (
        misfit,
        lambda f: jp.minimize(jp.Smooth(f), jp.L1(1.0), ZERO).x,
        lambda t, y: soft(y, 1 / t),
    ),
    "gradient": (misfit, lambda f: jp.Smooth(f).grad(ZERO), lambda t, y: -t * y),
    "smoothness": (
        stretch,
        lambda f: jp.LeastSquares(f, notebook.y, like=ZERO).smoothness,
        lambda t, y: t**2 / 0.95,
    ),
    "path": (
        lambda s: jp.L1(notebook.t * s),
        lambda f: jp.path(jp.LeastSquares(EYE, notebook.y), f, [1.0, 0.5]).x,
        lambda t, y: [soft(y, t), soft(y, t / 2)],
    ),
    "to a tolerance": (shrink, iterate, lambda t, y: soft(y, t)),
    "a fixed count": (shrink, lambda f: iterate(f, tol=0, max_steps=3), lambda t, y: soft(y, t)),
    "convert": (
        cut,
        lambda f: jp.convert(f, 1.0)(notebook.y),
        lambda t, y: np.where(np.abs(y) > t, y, 2 * soft(y, t / 2)),
    ),
    "checks": (
        stretch,
        lambda f: jp.checks.mol_grad(KEY, f, 2, n_samples=8).lipschitz,
        lambda t, y: t,
    ),
    "monte_carlo": (trial, lambda f: jp.monte_carlo(KEY, f, 9).mean, lambda t, y: 2 * t * y),
    "sparse": (
        None,
        lambda _: jp.Logistic(
            scipy.sparse.csr_array(np.diag(notebook.y)), [0, 1, 1], intercept=True
        ).value(ZERO),
        lambda t, y: np.log(27 / 4),
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_changed_variable_is_seen_and_a_fresh_lambda_compiles_nothing(name):
    function, call, expected = CALLS[name]
    notebook.t, notebook.y = 0.5, X
    close(call(function), expected(0.5, X), 1e-4)
    with compilations() as seen:
        for t, given in (3.0, function), (0.7, lambda *a: function(*a)):
            notebook.t, notebook.y = t, t * X
            close(call(given), expected(t, t * X), 1e-4)
    assert seen == []


def test_the_count_of_compilations_sees_one():
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(X)
    assert len(seen) == 1


class Reading(jp.Separable):
    """L1, at a strength that it finds by calling a function."""

    strength: object

    def value(self, x):
        return self.strength() * jnp.abs(x).sum(-1)

    def prox(self, x, step=1.0):
        return jp.soft(x, step * self.strength())

    weak_convexity = 0.0


class Scaled(jp.Penalty):
    inner: jp.Penalty
    factor: float

    def value(self, x):
        return self.factor * self.inner.value(x)

    def prox(self, x, step=1.0):
        return self.inner.prox(x, self.factor * step)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: jp.relax(p, 1.0).prox(2 * X, 2.0) / 2,
        lambda p: jp.Grouped(p).prox(2 * X[:, None])[:, 0] / 2,
        lambda p: jp.path(jp.LeastSquares(EYE, 2 * X), lambda s: Scaled(p, s), [1.0]).x[0] / 2,
    ],
)
def test_a_users_own_penalty_is_read_afresh(call):
    penalty = Reading(lambda: notebook.t)
    for notebook.t in 0.5, 3.0:
        close(call(penalty), soft(X, notebook.t / 2), 1e-5)
    with compilations() as seen:
        close(call(Reading(lambda: notebook.t)), soft(X, 1.5), 1e-5)
    assert seen == []


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_functions_that_differ_in_a_custom_derivative_alone(wrap):
    def forward(factor):
        f = jax.custom_jvp(lambda x: x.sum())
        f.defjvps(lambda dx, _, x: factor * dx.sum())
        return f

    def reverse(factor):
        f = jax.custom_vjp(lambda x: x.sum())
        f.defvjp(lambda x: (x.sum(), None), lambda _, g: (jnp.full(3, factor) * g,))
        return f

    for make in forward, reverse:
        for factor in 2.0, 5.0:
            close(jp.Smooth(wrap(make(factor))).grad(X), np.full(3, factor))


def test_programs_are_equal_exactly_if_they_compute_alike():
    def in_a_loop(a):
        inner = jax.jit(lambda x: x * a)
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, x: inner(x), x)

    def calling(f):
        return lambda x: jax.pure_callback(f, jax.ShapeDtypeStruct((3,), x.dtype), x)

    makers = [
        lambda: lambda x: x - x[::-1],
        lambda: lambda x: x[::-1] - x,
        lambda: lambda x: [x - x[::-1]],
        lambda: lambda x: x**2,
        lambda: lambda x: x**3,
        lambda: lambda x: x**2.5,
        lambda: lambda x: x**3.5,
        lambda: lambda x: x.at[0].set(0),
        lambda: lambda x: x.at[1].set(0),
        lambda: lambda x: x.at[1].set(jnp.inf),
        lambda: lambda x: jax.nn.relu(x),
        lambda: lambda x: jp.erowl(x, np.abs(X), 1.0),
        lambda: lambda x: jnp.linalg.solve(jnp.diag(x), x),
        lambda: lambda x: x + jax.random.normal(jax.random.key(1), (3,)),
        lambda: lambda x: x + jax.random.normal(jax.random.key(2), (3,)),
        lambda: in_a_loop(jnp.asarray(X)),
        lambda: in_a_loop(jnp.asarray(X[::-1])),
        lambda: calling(np.sin),
        lambda: calling(np.cos),
    ]
    first, second = ([trace(make(), X).program for make in makers] for _ in range(2))
    close([[a == b for b in second] for a in first], np.eye(len(makers)), 0)


def test_nothing_traced_stays_in_a_cache():
    def total(t):
        return iterate(lambda x: jp.soft(x, t), tol=0, max_steps=3).sum()

    notebook.y = X
    with jax.checking_leaks():
        close([jax.jit(jax.grad(total))(t) for t in (0.1, 1.0)], [-1, 0])
    with pytest.raises(TypeError, match="trial reads a traced value"):
        jax.grad(lambda t: jp.monte_carlo(KEY, lambda key: t, 2).mean)(1.0)

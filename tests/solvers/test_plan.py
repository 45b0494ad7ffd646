"""The table of methods: what it chooses, what a name does, and what a user's function costs."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import jaxprox as jp
from experiments import images, manual
from jaxprox._jax import programs
from jaxprox.solvers import plan
from tests import exact
from tests.reference import close

X, TARGET = map(np.float32, load_diabetes(return_X_y=True))
TABLE = jp.LeastSquares(X, TARGET, intercept=True)
SIGNAL = jp.LeastSquares(lambda x: x, TARGET[:40], like=TARGET[:40])
NAMES = [row.solver.name for row in plan.TABLE]
PLAIN = ["accelerated", "coordinate", "newton", "active_set", "shared_admm"]


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("name", NAMES)
def test_each_method_runs_a_path_when_it_is_named(name):
    loss, L = (TABLE, None) if name in PLAIN else (SIGNAL, jnp.diff)
    found = jp.path(loss, jp.L1, [200.0, 40.0], transform=L, method=name)
    assert (found.method, found.converged.all()) == (name, True)
    assert (found.guarantee == jp.Guarantee.GLOBAL.value).all()
    for x, bound, strength in zip(found.x, found.error_bound, [200.0, 40.0], strict=True):
        if name in PLAIN:
            best = exact.lasso(X, TARGET, strength, True)
        else:  # The differences of a signal are a lasso on steps.
            steps = np.tri(40)[:, 1:]
            best = steps @ exact.lasso(steps, TARGET[:40], strength, True)
            best += (TARGET[:40] - best).mean()
        assert np.linalg.norm(x - best) <= min(bound, 1e-4 * np.linalg.norm(best))


@pytest.mark.long
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("name", PLAIN)
def test_each_method_has_the_same_derivative_in_a_batch(name):
    def total(strength):
        return jp.minimize(TABLE, jp.L1(strength), method=name).x.sum()

    for found, strength in zip(
        jax.vmap(jax.grad(total))(np.r_[200.0, 40.0]), [200, 40], strict=True
    ):
        x = exact.lasso(X, TARGET, strength, True)
        B = np.float64(X - X.mean(0))[:, x != 0]
        close(found, -np.linalg.solve(B.T @ B, np.sign(x[x != 0])).sum(), 1e-3)


def traced_method(call):
    return jax.eval_shape(call).method


@pytest.mark.usefixtures("kernels_on_any_jax")
def test_the_default_follows_the_problem():
    image = np.ones((30, 30), np.float32)
    denoising = jp.LeastSquares(lambda x: x, image, like=image)
    calls = {
        "coordinate": lambda: jp.minimize(TABLE, jp.MCP(1.0, 3.0)),
        "newton": lambda: jp.minimize(TABLE, jp.TopK(2)),
        "accelerated": lambda: jp.minimize(TABLE, jp.L1(1.0), step=0.1),
        "interior_point": lambda: jp.minimize(SIGNAL, jp.L1(1.0), transform=np.diff(np.eye(40)).T),
        "multipliers": lambda: jp.minimize(SIGNAL, jp.MCP(1.0, 3.0), transform=jnp.diff),
        "admm": lambda: jp.minimize(denoising, jp.L1(1.0), transform=jp.differences),
        "ForwardBackward": lambda: jp.forward_backward(TABLE, abs, np.zeros(10), 1.0),
    }
    assert list(map(traced_method, calls.values())) == list(calls)
    assert jp.path(TABLE, jp.L1, n_values=3).method == "coordinate"
    assert jp.minimize(jp.LeastSquares(X, np.c_[TARGET, TARGET]), jp.L1(9.0)).method == "coordinate"


def test_traced_values_make_a_trend_if_any_values_would():
    def method(A, L):
        def call(v):
            loss = jp.LeastSquares(lambda x: A(v, x), TARGET[:40])
            return jp.minimize(loss, jp.L1(1.0), 0 * v, transform=lambda x: L(v, x))

        return jax.eval_shape(call, np.ones(40, np.float32)).method

    assert (
        method(lambda v, x: v * x, lambda v, x: jnp.diff(jnp.diff(x) / v[1:])) == "interior_point"
    )
    assert method(lambda v, x: x[v.argsort()], lambda v, x: jnp.diff(x)) == "interior_point"
    assert method(lambda v, x: x, lambda v, x: jnp.diff(x[v.argsort()])) == "multipliers"
    assert method(lambda v, x: x + v * x[::-1], lambda v, x: jnp.diff(x)) == "multipliers"


@pytest.mark.parametrize(
    ("name", "problem", "others"),
    [
        ("coordinate", (TABLE, jp.TopK(2)), ["accelerated", "newton", "shared_admm"]),
        ("admm", (TABLE, jp.L1(1.0)), PLAIN),
        ("accelerated", (jp.Poisson(X, TARGET), jp.L1(1.0)), ["coordinate", "newton"]),
        ("newton", (None, jp.L1(1.0), np.zeros(3)), ["multipliers", "admm"]),
        ("multipliers", (None, jp.L1(1.0), np.zeros(9000)), ["admm"]),
    ],
)
def test_a_method_that_does_not_suit_is_refused_with_those_that_do(name, problem, others):
    with pytest.raises(ValueError, match=f"method '{name}' does not suit.*it needs") as refusal:
        jp.minimize(*problem, method=name)
    assert re.findall(r"'(\w+)'", str(refusal.value))[1:] == others


@pytest.mark.parametrize("name", ["fista", 3, jp.methods.ForwardBackward(abs, 1.0)], ids=type)
def test_an_unknown_method_is_refused(name):
    with pytest.raises(ValueError, match=r"method must be None or one of 'accelerated'.*jp\.solve"):
        jp.minimize(TABLE, jp.L1(1.0), method=name)


def test_the_manual_has_the_table():
    page = (manual.ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    assert re.findall(r'^\| `"(\w+)"` \|', page, re.M) == NAMES


def test_the_name_is_no_leaf_and_survives_a_pickle():
    both = [jp.minimize(TABLE, jp.L1(40.0), method=name) for name in ("coordinate", "newton")]
    assert jax.tree.map(lambda *a: np.stack(a), *both).x.shape == (2, 10)
    assert pickle.loads(pickle.dumps(both[1])).method == "newton"


PHOTO = images.phantom(32) + np.linspace(0, 1, 32, dtype=np.float32)[None]
MASK = np.float32(np.random.default_rng(0).random((32, 32)) < 0.6)
SEEN = MASK * (PHOTO + np.float32(0.05 * np.random.default_rng(1).normal(size=(32, 32))))
ZEROS = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(images.haar, PHOTO))


def synthesis(penalty, **options):
    loss = jp.LeastSquares(lambda c: MASK * images.inverse_haar(c), SEEN, **options)
    return jp.minimize(loss, penalty, ZEROS)


def analysis(penalty, mask=MASK, **options):
    loss = jp.LeastSquares(lambda x: mask * x, SEEN, **options)
    return jp.minimize(loss, penalty, 0 * PHOTO, transform=images.haar)


def smooth(penalty):
    def misfit(c):
        return jnp.cosh(MASK * images.inverse_haar(c) - SEEN).sum() + sum((a * a).sum() for a in c)

    return jp.minimize(jp.Smooth(misfit, strong_convexity=2.0), penalty, ZEROS)


def objective(c):
    return ((MASK * images.inverse_haar(c) - SEEN) ** 2).sum() / 2 + sum(
        abs(a).sum() for a in c
    ) / 32


@pytest.mark.usefixtures("unoptimised")
def test_a_wavelet_gives_the_minimum_of_a_plain_loop_although_many_x_do():
    def step(_, c):
        c = jax.tree.map(jnp.add, c, images.haar(SEEN - MASK * images.inverse_haar(c)))
        return [jp.soft(a, 1 / 32) for a in c]

    lowest = objective(jax.lax.fori_loop(0, 5000, step, ZEROS))
    first, second = synthesis(jp.L1(1 / 32)), analysis(jp.L1(1 / 32))
    assert (first.converged, second.converged) == (True, True)
    close([objective(first.x), objective(images.haar(second.x))], [lowest] * 2, 1e-4)


@pytest.mark.long
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    "call",
    [
        lambda: synthesis(jp.L1(0.03), ridge=0.1, intercept=True),
        lambda: synthesis(jp.Flat(jp.relax(jp.TopK(99), 3.0)), ridge=0.5),
        lambda: analysis(jp.MCP(0.05, 4.0), 1.0),
        lambda: analysis(jp.Grouped(jp.L1(0.1)), ridge=0.1),
        lambda: smooth(jp.L1(0.03)),
    ],
    ids=["ridge", "coupled", "nonconvex", "groups", "smooth"],
)
def test_python_and_a_program_agree_on_a_long_function(call):
    eager, jitted = jax.device_get((call(), jax.jit(call)()))
    assert (eager.converged, eager.guarantee) == (True, jp.Guarantee.GLOBAL)
    assert (eager.method, eager.status, eager.guarantee) == (jitted.method, 0, jitted.guarantee)
    assert jax.tree.map(np.result_type, eager) == jax.tree.map(np.result_type, jitted)
    ours, theirs = (
        np.concatenate(list(map(np.ravel, jax.tree.leaves(s.x)))) for s in (eager, jitted)
    )
    assert np.linalg.norm(ours - theirs) <= 2e-4 * np.linalg.norm(ours)
    assert np.linalg.norm(ours - theirs) <= eager.error_bound + jitted.error_bound < np.inf
    close(eager.error_bound, jitted.error_bound, 0.5, atol=0)


def reversed_haar(x):
    return images.haar(x[::-1])


def reversed_inverse(c):
    return images.inverse_haar(c)[::-1]


FORMS = {
    "synthesis": lambda: jp.minimize(jp.LeastSquares(reversed_inverse, SEEN), jp.L1(0.1), ZEROS),
    "analysis": lambda: jp.minimize(
        jp.LeastSquares(lambda x: x, SEEN), jp.L1(0.1), SEEN, transform=reversed_haar
    ),
}


@pytest.mark.parametrize(("form", "in_a_program"), [("synthesis", 26), ("analysis", 25)])
def test_how_often_a_users_function_appears(form, in_a_program, tmp_path):
    """Each copy of it or of its adjoint has one reversal, which the library's code has not."""
    equations = programs.equations(programs.pruned(jax.make_jaxpr(FORMS[form])()).jaxpr)
    assert sum(equation.primitive.name == "rev" for equation in equations) == in_a_program
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        assert FORMS[form]().converged
    finally:
        jax.config.update("jax_dump_ir_to", "")
    compiled = "".join(path.read_text() for path in tmp_path.glob("*.mlir"))
    assert compiled.count("stablehlo.reverse") == 2  # Outside a trace, each compiles just once.

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import lasso_path

import jaxprox as jp
from jaxprox._jax import programs
from tests import reference
from tests.reference import check_derivatives, close, gaussian

pytestmark = pytest.mark.usefixtures("x64")


def exact_mcp(A, y, strength, gamma):
    """The best of the stationary points of every piece: zero, either ramp, or flat."""
    G, b, best = A.T @ A, A.T @ y, (np.inf, None)
    for pieces in map(np.array, itertools.product([0, 1, -1, 2], repeat=A.shape[1])):
        on, ramp = pieces != 0, np.abs(pieces) == 1
        x = np.zeros(len(b))
        x[on] = np.linalg.solve(
            (G - np.diag(ramp / gamma))[on][:, on], (b - strength * ramp * pieces)[on]
        )
        cost = np.sum((A @ x - y) ** 2) / 2 + reference.mcp_value(x, strength, gamma)
        best = min(best, (cost, x), key=lambda pair: pair[0])
    return best[1]


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_bound_and_the_word_global_against_brute_force(dtype):
    problems = [gaussian(seed, 7, 4, 2, 0.5, dtype)[:2] for seed in range(30)]
    A, y = map(np.stack, zip(*problems, strict=True))
    exact = np.array([exact_mcp(*(a.astype(float) for a in p), 1.0, 2.0) for p in problems])
    convex = np.linalg.eigvalsh(A.mT @ A)[:, 0] > 0.5
    assert 5 < convex.sum() < 28

    @jax.jit
    def solve(tol):
        return jax.vmap(lambda A, y: jp.minimize(jp.LeastSquares(A, y), jp.MCP(1.0, 2.0), tol=tol))(
            A, y
        )

    for tol in 0.1, 1e-3, 0.0:
        solution = jax.device_get(solve(tol))
        close(solution.guarantee, np.where(convex, jp.Guarantee.GLOBAL, jp.Guarantee.STATIONARY), 0)
        assert solution.converged.all()
        assert solution.x.dtype == dtype
        assert np.all(np.linalg.norm(solution.x - exact, axis=1) <= solution.error_bound)
        assert np.array_equal(np.isfinite(solution.error_bound), convex)
    assert np.median(solution.error_bound[convex]) < 3000 * np.finfo(dtype).eps


def test_the_word_global_and_the_bound_hold_where_rho_is_certified():
    A, y, _ = gaussian(0, 60, 24)
    rho, etas = np.linalg.eigvalsh(A.T @ A)[0], np.array([0.1, 0.7, 0.999, 1.001, 3])

    def solve(gamma):
        return jp.minimize(jp.LeastSquares(A, y), jp.MCP(1.0, gamma), tol=1e-3)

    solution = jax.vmap(solve)(1 / (rho * etas))
    assert np.array_equal(solution.guarantee == jp.Guarantee.GLOBAL, etas < 1)
    for eta, x, bound in zip(rho * etas[:2], solution.x, solution.error_bound, strict=False):
        v, root = cp.Variable(24), np.linalg.cholesky(A.T @ A - eta * np.eye(24))
        # MCP is |v| less a Huber function, so MCP + eta * v^2 / 2 is convex.
        convexified = cp.norm1(v) + eta / 2 * cp.sum_squares(cp.pos(cp.abs(v) - 1 / eta))
        cp.Problem(cp.Minimize(cp.sum_squares(v @ root) / 2 - y @ A @ v + convexified)).solve()
        # The bound is finer than cvxpy's accuracy, so its answer is made exact on its pieces.
        on = np.abs(v.value) > 1e-6
        ramp, exact = on & (np.abs(v.value) < 1 / eta), np.zeros(24)
        matrix, right = A.T @ A - eta * np.diag(ramp), y @ A - ramp * np.sign(v.value)
        exact[on] = np.linalg.solve(matrix[on][:, on], right[on])
        close(exact, v.value, 1e-6)
        assert np.linalg.norm(np.asarray(x) - exact) <= bound < 0.1


def test_inside_a_shard_map_that_does_not_check_its_axes():
    loss, strengths = jp.LeastSquares(np.eye(2), [3.0, 1.0]), jnp.array([0.5, 2.0])
    solve = jax.vmap(lambda s: jp.minimize(loss, jp.L1(s), step=1.0).x)
    mesh, spec = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("i",)), jax.P("i")
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    close(jax.jit(sharded)(strengths), [[2.5, 0.5], [1, 0]])


def test_the_guarantee_follows_the_step():
    A, y, _ = gaussian(0, 30, 5)
    loss, kappa = jp.LeastSquares(A, y), np.linalg.norm(A, 2) ** 2
    for penalty, step, expected in [
        (jp.L1(0.1), 1.9, "GLOBAL"),
        (jp.L1(0.1), 10, "NONE"),
        (jp.L0(0.1), 0.9, "STATIONARY"),
        (jp.L0(0.1), 1.5, "NONE"),
    ]:
        solution = jp.minimize(loss, penalty, step=step / kappa)
        assert jp.Guarantee(solution.guarantee).name == expected
        assert solution.status == (jp.Status.DIVERGED if step == 10 else jp.Status.CONVERGED)


@pytest.mark.long
def test_momentum_saves_steps_and_a_warm_start_saves_more():
    A, y, _ = gaussian(0, 20, 40)
    loss, penalty = jp.LeastSquares(A, y), jp.L1(0.05)
    fast, slow = (jp.minimize(loss, penalty, accelerate=a, max_steps=10**5) for a in (True, False))
    close(fast.x, slow.x, 1e-8)
    assert 3 * fast.steps < slow.steps
    assert 3 * jp.minimize(loss, penalty, fast.x, max_steps=10**5).steps < fast.steps


def test_the_default_rule_has_no_units_and_is_reached_in_float32():
    A, y, _ = gaussian(0, 30, 10, dtype=np.float32)

    def solve(a, b):
        return jp.minimize(jp.LeastSquares(a * A, b * y), jp.L1(a * b))

    base = solve(1.0, 1.0)
    for a, b in (2.0**-20, 1.0), (2.0**20, 2.0**40), (1.0, 2.0**-50):
        scaled = solve(a, b)
        assert scaled.converged
        assert scaled.steps == base.steps
        close(scaled.x * (a / b), base.x, 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_matrices_give_the_right_answer_or_say_why_not(dtype):
    A, y, _ = gaussian(0, 30, 6, k=6)
    cases = {
        "zero column": (A * [0, 1, 1, 1, 1, 1], y),
        "twin columns": (A[:, [0, 0, 2, 3, 4, 5]], y),
        "all zeros": (0 * A, y),
        "y = 0": (A, 0 * y),
        "scales": (A * np.geomspace(1e-3, 1e3, 6), y),
        "crawl": (A * [1, 1, 1, 1, 1, 1e-4], y),
    }
    for name, (A, y) in cases.items():
        solution = jp.minimize(jp.LeastSquares(A.astype(dtype), y.astype(dtype)), jp.L1(1e-6))
        right = np.allclose(A @ np.asarray(solution.x), A @ np.linalg.lstsq(A, y)[0], atol=0.03)
        assert right or not solution.converged, name
        assert solution.converged or name in ("scales", "crawl"), name


def test_complex_group_lasso_against_a_conic_solver():
    A, y, _ = gaussian(0, 8, 12, dtype=complex)
    Y, X = np.c_[y, 1j * y[::-1]], cp.Variable((12, 2), complex=True)
    best = cp.Problem(
        cp.Minimize(cp.sum_squares(A @ X - Y) / 2 + 2 * cp.sum(cp.norm(X, axis=1)))
    ).solve()
    loss, penalty = jp.LeastSquares(A, Y), jp.Grouped(jp.L1(2.0))
    solution = jp.minimize(loss, penalty)
    close(loss.value(solution.x) + penalty.value(solution.x), best, 1e-7)
    assert solution.guarantee == jp.Guarantee.GLOBAL


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.long
def test_logistic_loss_on_a_pytree_by_backtracking():
    A, y, _ = gaussian(0, 60, 8, noise=1.0)
    labels = np.sign(y + 0.5)

    def solve(strength):
        loss = jp.Smooth(
            lambda p: jnp.logaddexp(0, -labels * (A @ p["w"] + p["b"])).sum(), strong_convexity=0
        )
        return jp.minimize(loss, {"w": jp.L1(strength), "b": None}, {"w": np.zeros(8), "b": 0.0})

    solution = solve(2.0)
    w, b = np.asarray(solution.x["w"]), float(solution.x["b"])
    pull = labels / (1 + np.exp(labels * (A @ w + b)))  # The conditions for a minimum follow.
    assert 0 < np.count_nonzero(w) < 8
    close(pull @ A, np.where(w == 0, np.clip(pull @ A, -2, 2), 2 * np.sign(w)), 1e-7)
    close(pull.sum(), 0, 1e-7)
    assert (solution.status, solution.guarantee) == (jp.Status.CONVERGED, jp.Guarantee.GLOBAL)
    check_derivatives(lambda s: solve(s).x["w"], (2.0,), h=1e-4, tol=1e-5)


def test_path_against_scikit_learn():
    A, y, _ = gaussian(0, 30, 8)
    alphas, expected, _ = lasso_path(
        A, y, alphas=np.geomspace(1, 1e-3, 9), tol=1e-14, max_iter=10**5
    )
    close(jp.path(jp.LeastSquares(A, y), jp.L1, 30 * alphas).x, expected.T, 1e-8)


@pytest.mark.parametrize(
    ("shape", "kind", "build"),
    [
        pytest.param(
            (20, 5),
            float,
            lambda s, d: jp.relax(jp.ROWL(s * jnp.arange(5.0)), d),
            marks=pytest.mark.long,
        ),
        ((10, 25), float, lambda s, d: jp.MCP(s, 20 * d)),
        ((6, 14), complex, lambda s, d: jp.L1(s * d)),
    ],
)
def test_implicit_derivatives(shape, kind, build):
    A, y, _ = gaussian(2, *shape, noise=0.5, dtype=kind)

    def solve(A, y, strength, delta):
        return jp.minimize(jp.LeastSquares(A, y), build(strength, delta), tol=0).x

    check_derivatives(solve, (A, y, 1.1, 0.8), h=1e-6)


@pytest.mark.usefixtures("kernels_on_any_jax")
def test_the_memory_of_a_gradient_does_not_grow_with_the_steps():
    loss = jp.LeastSquares(*gaussian(0, 10, 30)[:2])

    def largest_array(max_steps):
        gradient = jax.grad(lambda s: jp.minimize(loss, jp.L1(s), max_steps=max_steps).x.sum())
        return programs.largest_array(jax.make_jaxpr(gradient)(1.0).jaxpr)

    assert largest_array(10**7) == largest_array(10) == 32**2  # The Gram matrix, padded.


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.broad
def test_the_gradient_of_a_batch_whose_prox_branches():
    A, y, _ = gaussian(0, 12, 4)

    def fits(delta):
        penalty = jp.relax(jp.TopK(2), delta)
        return jax.vmap(lambda s: jp.minimize(jp.LeastSquares(s * A, y), penalty).x)(
            np.arange(1.0, 3)
        )

    check_derivatives(fits, (2.0,), h=1e-4)


@pytest.mark.long
def test_first_and_second_derivatives_of_a_logistic_path():
    A, y, _ = gaussian(0, 30, 4)

    def size(scale):
        loss = jp.Logistic(
            A, y > 0, intercept=True, weights=scale ** np.linspace(0, 1, 30), ridge=scale
        )
        path = jp.path(loss, lambda s: jp.MCP(scale * s, 5.0), [2.0, 0.5])
        return (path.x**2).sum() + path.intercept.sum()

    both = jax.jit(lambda s: jax.jvp(jax.value_and_grad(size), (s,), (1.0,)))
    (behind, _), ((_, first), (_, second)), (ahead, _) = map(both, [1.1 - 1e-5, 1.1, 1.1 + 1e-5])
    close([first, second], (np.array(ahead) - np.array(behind)) / 2e-5, 1e-5)

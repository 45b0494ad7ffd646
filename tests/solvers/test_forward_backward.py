import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt

import jaxprox as jp
from tests.reference import check_derivatives, close, gaussian

pytestmark = pytest.mark.usefixtures("x64")
A, Y, _ = gaussian(0, 12, 6)
STEP = 1 / np.linalg.norm(A, 2) ** 2
both_loops = pytest.mark.parametrize("tol", [0, None])


def by_hand(A, y, shrink, step, count):
    iterates, halves = [np.zeros(A.shape[1], A.dtype)], []
    for _ in range(count):
        halves.append(iterates[-1] - step * A.conj().T @ (A @ iterates[-1] - y))
        iterates.append(shrink(halves[-1]))
    return np.array(iterates), np.array(halves)


def soft_run(A, y, threshold, step, **options):
    x0 = jnp.zeros(A.shape[1], A.dtype)
    loss = jp.LeastSquares(A, y)
    return jp.forward_backward(loss, lambda x: jp.soft(x, threshold), x0, step, **options)


@pytest.mark.parametrize(
    ("shape", "kind"), [((12, 6), float), ((4, 9), complex), ((9, 6), complex), ((5, 3), complex)]
)
def test_the_history_matches_a_numpy_loop(shape, kind):
    A, y, _ = gaussian(1, *shape, dtype=kind)
    solution = jax.jit(lambda: soft_run(A, y, 0.02, 0.01, max_steps=7, tol=0, record=True))()
    iterates, halves = by_hand(A, y, lambda x: pywt.threshold(x, 0.02), 0.01, 7)
    close(solution.iterates, iterates)
    close(solution.half_steps, halves)
    close(solution.x, iterates[-1])
    assert (solution.steps, solution.status) == (7, jp.Status.STEP_LIMIT)


def test_a_tolerance_stops_early_and_near_the_limit():
    limit = by_hand(A, Y, lambda x: pywt.threshold(x, 0.02), STEP, 3000)[0][-1]
    run = jax.jit(lambda tol: soft_run(A, Y, 0.02, STEP, max_steps=900, tol=tol, record=True))
    loose, tight = run(1e-3), run(1e-10)
    assert loose.steps < tight.steps < 900
    for solution, tol in (loose, 1e-3), (tight, 1e-10):
        assert solution.converged
        assert np.linalg.norm(solution.x - limit) < tol * np.linalg.norm(limit)
        close(solution.iterates[-1], solution.iterates[solution.steps], 0)


@both_loops
def test_each_trial_of_a_batch_has_its_own_status(tol):
    steps = STEP * np.array([1, 1e-5, 10, 2.1, 1, -1, 1])
    thresholds = np.array([0.02, 0, 0.02, 0.02, 0.02, 0.02, -1])
    y = np.tile(Y, (7, 1))
    y[4, 3] = np.nan
    solution = jax.jit(jax.vmap(lambda *a: soft_run(A, *a, max_steps=2000, tol=tol)))(
        y, thresholds, steps
    )
    names = [jp.Status(s).name for s in solution.status]
    assert names == ["CONVERGED", "STEP_LIMIT", "DIVERGED", "DIVERGED", *["NONFINITE_INPUT"] * 3]
    assert np.isnan(solution.x[4:]).all()
    assert "2 diverged: lower the step" in solution.message


@both_loops
def test_derivatives(tol):
    count = 20 if tol == 0 else 5000
    check_derivatives(
        lambda *a: soft_run(*a, max_steps=count, tol=tol).x, (A, Y, 0.02, STEP), h=1e-7, tol=1e-4
    )


@pytest.mark.parametrize("swept", ["threshold", "step", "y", "matrix"])
def test_wide_sweeps_match_single_runs(swept):
    """From eight lanes on, a sweep runs in another layout."""
    factors = np.linspace(0.5, 1.2, 9)

    def arguments(f):
        given = {"matrix": A, "y": Y, "threshold": 0.02, "step": STEP}
        return [value * f if name == swept else value for name, value in given.items()]

    def expected(A, y, threshold, step):
        return by_hand(A, y, lambda x: pywt.threshold(x, threshold), step, 9)[0][-1]

    sweep = jax.vmap(lambda f: soft_run(*arguments(f), max_steps=9, tol=0).x)
    nested = jax.jit(jax.vmap(sweep))(np.stack([factors, factors[::-1]]))
    close(nested[0], [expected(*arguments(f)) for f in factors])
    close(nested[1], nested[0][::-1])
    if swept == "threshold":
        check_derivatives(sweep, (factors,))


def test_the_papers_example_where_rowl_fails():
    Q = np.array([[1, -0.9], [0.9, 1]])
    A = Q @ np.diag([1, 0.1]) @ Q.T / 2
    loss, w = jp.LeastSquares(A, A[:, 1]), np.array([0, 0.03])
    close([loss.smoothness, loss.strong_convexity], [0.82, 0.0082], 2e-3, atol=0)
    rowl = jp.forward_backward(loss, lambda x: jp.rowl(x, w), [0, 0], 2.0)
    erowl = jp.forward_backward(loss, lambda x: jp.erowl(x, 51 * w, 50.0), [0, 0], 2.0)
    close(rowl.x, [A[:, 0] @ A[:, 1] / (A[:, 0] @ A[:, 0]), 0])
    close(rowl.x, [0.884, 0], 0, atol=5e-4)
    close(erowl.x, [0, 1])


def test_no_steps_return_the_start():
    solution = soft_run(A, Y, 0.1, STEP, max_steps=0, tol=0)
    close(solution.x, np.zeros(6), 0)
    assert solution.status == jp.Status.STEP_LIMIT


def test_a_sweep_that_reads_only_x_lowers_to_its_loop_alone():
    def loops(field):
        sweep = jax.vmap(lambda t: getattr(soft_run(A, Y, t, STEP, max_steps=9, tol=0), field))
        return jax.jit(sweep).lower(np.ones(9)).as_text().count("stablehlo.while")

    assert loops("x") == 1 < loops("status")

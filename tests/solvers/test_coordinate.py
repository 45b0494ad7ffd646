"""The coordinate method: its kernels, and inputs that have defeated other solvers."""

import re

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from sklearn.datasets import load_digits
from sklearn.linear_model import ElasticNet

import jaxprox as jp
from experiments.benchmarks import many, problems
from jaxprox._jax import loops
from jaxprox.solvers.methods.coordinate import inner, kernel, method
from jaxprox.solvers.methods.newton.method import Newton
from tests import exact
from tests.catalogue import OwnL0
from tests.losses.test_models import agrees, huber_by_clarabel
from tests.reference import close, gaussian

A, Y, _ = gaussian(0, 40, 20, dtype=np.float32)


def loops_outside_kernels(text):
    """The sizes, in instructions, of the bodies of loops that XLA runs one operation at a time."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    sizes, waiting = [], re.findall(r"^ENTRY (%[\w.\-]+)", text, re.M)
    while waiting:
        for line in bodies[waiting.pop()].splitlines():
            if "xla_cpu_small_call" not in line and re.search(r" (while|call|conditional)\(", line):
                waiting += [name for name in re.findall(r"%[\w.\-]+", line) if name in bodies]
                sizes += [
                    bodies[name].count("\n") for name in re.findall(r"body=(%[\w.\-]+)", line)
                ]
    return sizes


newest_only = pytest.mark.skipif(
    not loops.ARE_NATIVE, reason="An older JAX makes kernels of the innermost loops alone"
)


@pytest.mark.long
@newest_only
@pytest.mark.parametrize(
    "penalty",
    [
        jp.L1(1.0),
        jp.Box(-np.ones(20), 0.5),
        jp.relax(jp.L0(1.0), 1.0),
        jp.Grouped(jp.MCP(1.0, 3.0), groups=np.arange(20) // 4),
        OwnL0(1.0),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_the_inner_solver_is_one_native_kernel(penalty, monkeypatch):
    calls, solve = [], kernel.solve
    monkeypatch.setattr(kernel, "solve", lambda *a: (calls.append(a), solve(*a))[1])
    jp.minimize(jp.LeastSquares(A, Y), penalty)
    gram, vectors, spans, terms, _, numbers, _ = calls[-1]
    arguments = gram, vectors, spans, terms, inner.factors.blank(len(gram), np), numbers
    with jax.enable_x64(True):
        text = jax.jit(lambda *a: solve(*a, True)).lower(*arguments).compile().as_text()
    assert text[text.index("\nENTRY") :].count("xla_cpu_small_call") == 1
    assert loops_outside_kernels(text) == []


@pytest.mark.long
@newest_only
@pytest.mark.parametrize(
    "solve",
    [
        lambda y: jp.minimize(jp.LeastSquares(many.ATOMS, y), jp.L1(0.1)).x,
        lambda y: jp.recover(many.ATOMS, y, 6, n_starts=0).x,
    ],
    ids=["lasso", "pursuit"],
)
def test_signals_on_one_dictionary_take_their_turns_inside_a_kernel(solve):
    text = jax.jit(jax.vmap(solve)).lower(many.patches(200, 0)).compile().as_text()
    assert "xla_cpu_small_call" in text
    assert loops_outside_kernels(text) == []


@pytest.mark.usefixtures("kernels_on_any_jax")
def test_a_jitted_call_holds_one_solver(monkeypatch):
    called = []
    monkeypatch.setattr(Newton, "search", lambda *a: called.append(a))
    text = str(jax.make_jaxpr(lambda y: jp.minimize(jp.LeastSquares(A, y), jp.L1(1.0)))(Y))
    assert text.count("optimization_barrier") == 1  # Each copy of the kernel has one.
    assert called == []


def test_a_long_solve_returns_to_python_often_and_goes_on(monkeypatch):
    """That is what lets Ctrl-C through. The limit is lowered here, for a penalty of its own."""

    class Fresh(jp.L1):
        _is_built_in = True

    monkeypatch.setattr(kernel, "_MOST_WORK", 2e4)
    pauses, solve = [], inner.solve

    def counted(*arguments):
        found, model = solve(*arguments)
        pauses.append(found.report.paused[-1])
        return found, model

    monkeypatch.setattr(inner, "solve", counted)
    A, y, _ = gaussian(1, 80, 60, dtype=np.float32)
    A = A.cumsum(1)
    agrees(jp.minimize(jp.LeastSquares(A, y), Fresh(0.5)), exact.lasso(A, y, 0.5))
    assert pauses.count(1) > 10


def test_no_step_limit_passes_for_convergence():
    A, y, _ = gaussian(1, 80, 60, dtype=np.float32)
    A = A.cumsum(1)
    loss, expected = jp.LeastSquares(A, y), exact.lasso(A, y, 0.5)
    fits = [jp.minimize(loss, jp.L1(0.5), max_steps=limit) for limit in range(200)]
    assert {int(fit.status) for fit in fits} == {jp.Status.CONVERGED, jp.Status.STEP_LIMIT}
    for fit in filter(lambda fit: fit.converged, fits):
        agrees(fit, expected, tol=1e-5)


def test_a_support_that_outgrows_the_working_set_goes_to_newtons_method(monkeypatch):
    monkeypatch.setattr(method, "CAPACITIES", (128, 200))
    A, y, _ = gaussian(0, 50, 400, dtype=np.float32)
    peer = ElasticNet(50.05 / 50, l1_ratio=0.05 / 50.05, fit_intercept=False, tol=1e-13)
    expected = peer.set_params(max_iter=10**5).fit(np.float64(A), np.float64(y)).coef_
    assert np.count_nonzero(expected) > 300
    agrees(jp.minimize(jp.LeastSquares(A, y, ridge=50.0), jp.L1(0.05)), expected, tol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("by_newton", [False, True])
def test_bounded_least_squares_is_that_of_scipy(dtype, by_newton, request):
    solve = jp.minimize
    if by_newton:
        request.getfixturevalue("as_on_an_accelerator")
        solve = jax.jit(lambda *a: jp.minimize(*a))
    with jax.enable_x64(dtype is np.float64):
        for seed in range(40):
            rng = np.random.default_rng(seed)
            A = dtype(rng.normal(size=(30, 20)))
            y, bound = dtype(A[:, :5].sum(1) / 5 + rng.normal(size=30)), float(dtype(0.3))
            peer = scipy.optimize.lsq_linear(
                *map(np.float64, (A, y)), (-bound, bound), "bvls", 1e-14
            )
            fit = solve(jp.LeastSquares(A, y), jp.Box(-0.3, 0.3))
            assert fit.converged
            close(fit.x, peer.x, 1e-5 if dtype is np.float32 else 2e-11)


@pytest.mark.usefixtures("x64")
def test_huber_in_a_box_leaves_zero():
    rng = np.random.default_rng(16)
    A = rng.normal(size=(40, 20)).cumsum(1)
    y = A[:, :5].sum(1) / 5 + rng.standard_t(2, 40)
    loss = jp.Huber(A, y, 1.345, intercept=True)
    fit = jp.minimize(loss, jp.Box(-1, 1))
    assert fit.converged
    close(loss.value(fit.x), 21.015, 0, atol=5e-4)


@pytest.mark.long
@pytest.mark.usefixtures("unoptimised")
def test_a_sparse_table_with_a_column_of_dates_has_one_answer_and_a_bound_in_both_modes():
    rng = np.random.default_rng(0)
    table = np.float32(rng.normal(size=(5000, 1000)) * (rng.random((5000, 1000)) < 0.01))
    y = np.float32(table[:, 1:11].sum(1) + 0.3 * rng.normal(size=5000))
    dates = 20140101 + 10000 * rng.integers(0, 8, 5000) + 100 * rng.integers(0, 12, 5000)
    solve = jax.jit(jp.minimize)
    for column in np.r_[0, dates[1:]], np.r_[0, dates[1:] // 10000]:
        table[:, 0] = column
        problem = jp.LeastSquares(scipy.sparse.csr_array(table), y, intercept=True), jp.L1(3.0)
        expected = exact.lasso(table, y, 3.0, intercept=True)
        for fit in jp.minimize(*problem), solve(*problem):
            agrees(fit, expected, tol=1e-5)
            assert fit.error_bound < 1e-3


@pytest.mark.usefixtures("x64")
def test_large_counts_on_a_wide_table():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(200, 1500))
    y = rng.poisson(np.exp(4 * A[:, 0] + 2.5 * A[:, 1] - 2 * A[:, 4]))
    fit = jp.minimize(jp.Poisson(A, y, intercept=True), jp.L1(200.0))
    assert (fit.converged, np.count_nonzero(fit.x)) == (True, 38)
    close(np.asarray(fit.x)[[0, 1, 4]], [3.847, 2.360, -1.842], 0, atol=5e-4)


@pytest.mark.parametrize("size", [1e-23, 1e19])
@pytest.mark.parametrize("n", [20, 200])
def test_a_column_whose_squares_leave_the_range_of_float32(size, n):
    A, y, _ = gaussian(0, 120, n, dtype=np.float32)
    y, units = y + 2 * A[:, 3], np.where(np.arange(n) == 3, size, 1)
    fit = jp.minimize(jp.LeastSquares(np.float32(A * units), y), jp.L1(np.float32(5 * units)))
    assert fit.converged
    close(np.float64(fit.x) * units, exact.lasso(A, y, 5.0), 1e-5)


def test_a_poisson_offset_whose_exponential_leaves_the_range_of_float32():
    rng = np.random.default_rng(0)
    A = np.float32(np.c_[np.ones(120), rng.normal(size=(120, 4))])
    counts, free = rng.poisson(np.exp(1 + A[:, 1])), jp.L1(np.float32([0, 1, 1, 1, 1]))
    fit = jp.minimize(jp.Poisson(A, counts, offset=100.0), free)
    assert fit.converged
    close(fit.x, jp.minimize(jp.Poisson(A, counts), free).x - 100 * np.eye(5, dtype="f")[0], 1e-5)


def test_the_right_one_of_two_columns_that_nearly_repeat():
    for seed, distance in enumerate(np.geomspace(1e-6, 1e-3, 40)):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(60, [10, 100][seed % 2]))
        A = np.float32(np.c_[A, A + distance * rng.normal(size=A.shape)])
        y = np.float32(A[:, :3].sum(1) + rng.normal(size=60))
        agrees(jp.minimize(jp.LeastSquares(A, y), jp.L1(8.0)), exact.lasso(A, y, 8.0))


@pytest.mark.parametrize("solve", [jp.minimize, jax.jit(jp.minimize)], ids=["eager", "jit"])
def test_a_support_that_fills_the_rows(solve):
    m, n = 60, 400
    for seed, correlation in enumerate([0.0, 0.99] * 4):
        A, y, _ = problems.correlated(seed, m, n, 10, 10, correlation)
        strength = np.float32(1e-5 * abs(y @ A).max())
        expected = exact.lasso(A, y, strength)
        assert np.count_nonzero(expected) >= m - 2
        agrees(solve(jp.LeastSquares(A, y), jp.L1(strength)), expected, tol=1e-5)


def test_huber_with_a_tiny_threshold():
    for seed in range(5):
        A, y, _ = gaussian(seed, 200, 10, dtype=np.float32)
        y += np.float32(np.random.default_rng(seed).normal(size=200))
        fit = jp.minimize(jp.Huber(A, y, 2.0**-13, intercept=True), jp.L1(2.0**-11))
        agrees(fit, *huber_by_clarabel(A, y, 2.0**-13, 2.0**-11))


@pytest.mark.long
def test_ten_classes_on_the_raw_digits():
    A, y = load_digits(return_X_y=True)
    loss = jp.Multinomial(np.float32(A), y, intercept=True)
    fit = jax.device_get(jp.minimize(loss, jp.L1(1.0)))
    assert fit.converged
    pulls = A.T @ (np.eye(10)[y] - scipy.special.softmax(A @ fit.x + fit.intercept, 1))
    assert abs(pulls).max() < 1.001
    close(pulls[fit.x != 0], np.sign(fit.x[fit.x != 0]), 1e-3)

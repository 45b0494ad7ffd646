"""Python drives the outer loop of a concrete call, and a traced one is one program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import ElasticNet

import jaxprox as jp
from jaxprox._jax import programs
from tests import exact
from tests.catalogue import OwnL0
from tests.reference import close, gaussian
from tests.test_functions import compilations

CANCER, LABELS = map(np.float32, load_breast_cancer(return_X_y=True))
WIDE, Y, _ = gaussian(0, 60, 400, 6, dtype=np.float32)
SCALED = WIDE * np.float32(np.geomspace(0.1, 10, 400))[::-1]
SPARSE = scipy.sparse.csc_array(SCALED * (np.abs(WIDE) > 1))
COMPLEX = gaussian(0, 20, 30, dtype=np.complex64)[:2]
TARGETS, WEIGHTS = np.c_[Y, WIDE[:, 7] - WIDE[:, 1]], np.arange(60) % 3


KINDS = {
    "a raw table": lambda: (jp.LeastSquares(CANCER, LABELS, intercept=True), jp.L1(1.0)),
    "working sets": lambda: (jp.LeastSquares(SCALED, Y, weights=WEIGHTS, ridge=0.1), jp.L1(3.0)),
    "logistic": lambda: (jp.Logistic(SCALED, Y > 0, intercept=True), jp.L1(5.0)),
    "sparse": lambda: (jp.LeastSquares(SPARSE, Y, intercept=True), jp.L1(10.0)),
    "a strength for each": lambda: (jp.LeastSquares(WIDE, Y), jp.L1(np.linspace(2, 9, 400))),
    "nonconvex": lambda: (jp.LeastSquares(WIDE, Y), jp.MCP(8.0, 0.05)),
    "a jump": lambda: (jp.LeastSquares(SCALED, Y), jp.L0(1.0)),
    "a jump, logistic": lambda: (jp.Logistic(CANCER, LABELS, intercept=True), jp.L0(20.0)),
    "a user's own": lambda: (jp.LeastSquares(WIDE[:, :20], Y), OwnL0(1.0)),
    "top-k": lambda: (jp.LeastSquares(SCALED, Y), jp.TopK(4)),
    "sorted": lambda: (jp.LeastSquares(WIDE, Y), jp.SLOPE(np.linspace(12, 6, 400))),
    "groups": lambda: (jp.LeastSquares(WIDE, TARGETS, intercept=True), jp.Grouped(jp.L1(9.0))),
    "counts": lambda: (jp.Poisson(WIDE[:, :30], abs(Y).round(), intercept=True), jp.SCAD(9.0, 9.0)),
    "outliers": lambda: (jp.Huber(SPARSE, Y**3, 2.0), jp.L1(20.0)),
    "classes": lambda: (jp.Multinomial(WIDE[:, :50], WEIGHTS, intercept=True), jp.L1(3.0)),
    "a matrix y": lambda: (jp.LeastSquares(WIDE, TARGETS), jp.NonNegative(jp.L1(5.0))),
    "complex": lambda: (jp.LeastSquares(*COMPLEX), jp.L1(4.0)),
    "a start outside a box": lambda: (jp.Logistic(WIDE, Y > 0, ridge=5.0), jp.Box(0.01, 0.1)),
    "no penalty": lambda: (jp.LeastSquares(SPARSE, Y, ridge=9.0, intercept=True), None),
    "a function": lambda: (jp.LeastSquares(jnp.cumsum, Y, like=Y), jp.L1(2.0)),
}
BY_NEWTON = "top-k", "sorted", "complex", "a function"


@pytest.mark.usefixtures("unoptimised", "kernels_on_any_jax")
@pytest.mark.parametrize("kind", KINDS)
def test_eager_and_jitted_calls_agree(kind):
    problem = KINDS[kind]()
    eager, jitted = (jax.device_get(f(*problem)) for f in (jp.minimize, jax.jit(jp.minimize)))
    assert eager.converged
    assert (eager.status, eager.guarantee) == (jitted.status, jitted.guarantee)
    assert 0 <= np.linalg.norm(eager.x - jitted.x) < 1e-5 * np.linalg.norm(eager.x)
    assert jax.tree.map(np.result_type, eager) == jax.tree.map(np.result_type, jitted)
    assert np.isfinite(eager.error_bound) == np.isfinite(jitted.error_bound)
    assert np.linalg.norm(eager.x - jitted.x) <= eager.error_bound + jitted.error_bound
    # In single precision, Newton's subgradient at the solution is itself mostly rounding.
    close(eager.error_bound, jitted.error_bound, 0.5 if kind in BY_NEWTON else 0.1, atol=0)
    if eager.intercept is not None:
        close(eager.intercept, jitted.intercept, 1e-4)


@pytest.mark.usefixtures("unoptimised", "as_on_an_accelerator")
@pytest.mark.parametrize("kind", ["a raw table", "working sets", "logistic"])
@pytest.mark.broad(keep_every=3)
def test_newtons_method_which_accelerators_use_gives_the_same_answer(kind):
    problem = KINDS[kind]()
    expected = jp.minimize(*problem)
    found = jax.jit(lambda *a: jp.minimize(*a))(*problem)
    assert (expected.method, found.method) == ("coordinate", "newton")
    assert (found.status, found.guarantee) == (expected.status, expected.guarantee)
    error = np.linalg.norm(found.x - expected.x)
    assert error <= min(1e-5 * np.linalg.norm(found.x), found.error_bound + expected.error_bound)


@pytest.mark.usefixtures("unoptimised")
def test_eager_and_jitted_paths_agree_past_a_value_that_fails():
    def path(values):
        return jp.path(jp.LeastSquares(SCALED, Y, intercept=True), jp.L1, values)

    values = np.float32([500, 50, 5, 0.5])
    eager, jitted = path(values), jax.jit(path)(np.insert(values, 2, np.nan))
    assert jitted.status.tolist() == [0, 0, jp.Status.NONFINITE_INPUT, 0, 0]
    for x, other in zip(eager.x, np.delete(jitted.x, 2, 0), strict=True):
        assert np.linalg.norm(x - other) <= 1e-5 * np.linalg.norm(x)


@given(st.integers(0, 10**6), st.integers(1, 90), st.integers(1, 400), st.booleans())
def test_any_shape_gives_the_exact_lasso(seed, m, n, sparse):
    rng = np.random.default_rng(seed)
    A = np.float32(rng.normal(size=(m, n)) * 10 ** rng.uniform(-2, 2, n))
    y = np.float32(rng.normal(size=m))
    strength = 10 ** rng.uniform(-2, 0.2) * np.abs(y @ A).max()
    loss, x = (
        jp.LeastSquares(scipy.sparse.csr_array(A) if sparse else A, y),
        exact.lasso(A, y, strength),
    )
    solution = jp.minimize(loss, jp.L1(strength))
    assert solution.converged
    assert np.linalg.norm(solution.x - x) <= min(solution.error_bound, 1e-4 * np.linalg.norm(x))


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_one_bad_entry_outside_the_working_set_is_reported(poison):
    A = WIDE.copy()
    A[3, -1] = poison
    for loss in jp.LeastSquares(A, Y), jp.Logistic(scipy.sparse.csr_array(A), Y > 0):
        solution = jp.minimize(loss, jp.L1(5.0))
        assert (solution.status, solution.guarantee) == (jp.Status.NONFINITE_INPUT, 0)
        assert np.isnan(solution.x).all()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("kind", [jp.LeastSquares, jp.Logistic])
def test_a_solution_of_zero_is_proved_and_the_step_limit_holds(kind, form):
    loss = kind(form(WIDE), Y > 0, intercept=True)
    zero = jp.minimize(loss, jp.L1(1e4))
    assert (zero.converged, zero.x.any()) == (True, False)
    assert zero.error_bound < 1e-5
    for limit in 0, 1, 7:
        solution = jp.minimize(loss, jp.L1(0.1), max_steps=limit)
        assert (solution.status, solution.steps) == (jp.Status.STEP_LIMIT, limit)


@pytest.mark.long
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_support_too_large_for_a_gram_matrix(form):
    A, y, _ = gaussian(0, 100, 1500, dtype=np.float32)
    solution = jp.minimize(jp.LeastSquares(form(A), y, intercept=True, ridge=50.0), jp.L1(0.05))
    A, y = np.float64(A) - np.float64(A).mean(0), y - np.float64(y).mean()
    peer = ElasticNet(50.05 / 100, l1_ratio=0.05 / 50.05, tol=1e-12, max_iter=10**5).fit(A, y)
    assert (solution.converged, np.count_nonzero(solution.x) > 1100) == (True, True)
    assert np.linalg.norm(solution.x - peer.coef_) <= 1e-5 * np.linalg.norm(peer.coef_)


def test_a_loss_keeps_its_data_when_the_users_array_changes():
    A, y = WIDE.copy(), Y.copy()
    losses = [jp.LeastSquares(a, y) for a in (A, scipy.sparse.csr_array(A))]
    A[:], y[:] = 0, 0
    for loss in losses:
        close(jp.minimize(loss, jp.L1(5.0)).x, exact.lasso(WIDE, Y, 5.0), 1e-5)


def lasso(m, n, form=np.asarray, kind=jp.LeastSquares, **options):
    A, y, _ = gaussian(m, m, n, dtype=np.float32)
    return kind(form(A), y if kind is jp.LeastSquares else y > 0, **options)


def test_a_first_lasso_compiles_one_kernel_and_other_shapes_none():
    class Fresh(jp.L1):  # No other test has compiled anything for it.
        _is_built_in = True

    with compilations() as seen:
        first = jp.minimize(lasso(100, 50), Fresh(20.0))
    assert len(seen) == 1
    jp.path(lasso(100, 50), Fresh, [50.0, 0.1, 30.0, 0.01])  # It compiles the factorisation.
    with compilations() as seen:
        solutions = [
            jp.minimize(lasso(101, 50), Fresh(10.0), first.x),
            jp.minimize(lasso(3000, 77, intercept=True, ridge=1.0), Fresh(10.0)),
            jp.minimize(lasso(70, 128, scipy.sparse.csr_array), Fresh(10.0)),
            *(jp.path(lasso(90, 60), Fresh, np.geomspace(50, 1, count)) for count in (3, 11)),
        ]
    assert seen == []
    assert all(solution.converged.all() for solution in solutions)


@pytest.mark.parametrize("kind", [jp.LeastSquares, jp.Logistic])
def test_wide_matrices_of_about_one_size_share_their_phases(kind):
    jp.path(lasso(50, 600, kind=kind), jp.L1, [9.0, 0.1])
    with compilations() as seen:
        assert jp.minimize(lasso(81, 777, kind=kind), jp.L1(5.0)).converged
    assert seen == []


@pytest.mark.usefixtures("unoptimised")
def test_paths_on_a_function_share_a_program_whatever_their_length():
    loss = jp.LeastSquares(lambda x: x, Y, like=Y)
    jp.path(loss, jp.L1, [2.0, 1.0])
    with compilations() as seen:
        path = jp.path(loss, jp.L1, [3.0, 2.0, 1.0, 0.5, 0.1])
    assert seen == []
    close(path.x, jp.soft(Y[None], [[3.0], [2.0], [1.0], [0.5], [0.1]]), 1e-5)


@pytest.mark.usefixtures("kernels_on_any_jax")
@pytest.mark.parametrize(
    ("call", "operations", "loops"),
    [
        (lambda: jp.minimize(lasso(100, 50), jp.L1(1.0)), 2990, 48),
        (lambda: jp.minimize(lasso(50, 5000), jp.L1(1.0), np.ones(5000)), 3230, 51),
        (lambda: jp.minimize(lasso(50, 5000), jp.L0(1.0)), 4090, 54),
        (
            lambda: jp.minimize(lasso(50, 5000, kind=jp.Logistic, intercept=True), jp.L1(1.0)),
            4740,
            60,
        ),
        (lambda: jp.path(lasso(50, 5000), jp.L1, np.ones(30)), 3190, 51),
    ],
    ids=["small", "wide", "a jump", "logistic", "path"],
)
def test_a_traced_program_does_not_grow_unnoticed(call, operations, loops):
    """The counts are for JAX 0.10. JAX 0.12 traces 2% fewer operations."""
    equations = programs.equations(programs.pruned(jax.make_jaxpr(call)()).jaxpr)
    names = [equation.primitive.name for equation in equations]
    assert 0.9 * operations <= len(names) <= 1.05 * operations
    assert names.count("while") == loops

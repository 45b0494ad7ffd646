"""A concrete search runs small phases from Python, and a traced one runs them as one program."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxprox as jp
from experiments.benchmarks.problems import correlated
from jaxprox._jax import programs
from jaxprox.linalg import sparse
from jaxprox.recovery import relaxed_starts, tableau
from tests.recovery.exhaustive import cancer, least_squares, squares
from tests.recovery.test_recover import support
from tests.reference import close, gaussian
from tests.test_functions import compilations

pytestmark = pytest.mark.usefixtures("unoptimised")

TABLE, TARGET, CLASSES = cancer(0, 100, 12)
WIDE, Y, _ = correlated(0, 100, 400, 6, 20, 0.9)
HARD = correlated(0, 30, 100, 10, 30, 0)[:2]
COMPLEX = gaussian(0, 20, 30, dtype=np.complex64)[:2]
SPARSE = scipy.sparse.csc_array(WIDE * (np.abs(WIDE) > 1.8))
WEIGHTS = np.arange(100) % 3

KINDS = {
    "a raw table": lambda: jp.recover(TABLE, TARGET, 4, intercept=True),
    "k chosen": lambda: jp.recover(*HARD),
    "a working set": lambda: jp.recover(WIDE, Y),
    "complex": lambda: jp.recover(*COMPLEX, 3),
    "signs": lambda: jp.recover(WIDE[:, :40], abs(WIDE[:, :3] @ WIDE[:3, :3]), 3, nonnegative=True),
    "no swaps": lambda: jp.recover(*HARD, 10, polish=False),
    "sparse": lambda: jp.recover(SPARSE, 1 + SPARSE[:, ::80].sum(1) + Y / 100, intercept=True),
    "every size": lambda: jp.best_subsets(jp.LeastSquares(WIDE, Y, weights=WEIGHTS, ridge=1.0), 8),
    "classes": lambda: jp.best_subsets(jp.Logistic(TABLE, CLASSES, intercept=True, ridge=0.1), 3),
}


@pytest.mark.parametrize(
    "kind", [k if k == "a raw table" else pytest.param(k, marks=pytest.mark.long) for k in KINDS]
)
def test_eager_and_jitted_calls_agree(kind, monkeypatch):
    monkeypatch.setattr(sparse, "MOST_DENSIFIED", 0)
    eager, jitted = KINDS[kind](), jax.jit(KINDS[kind])()
    assert eager.converged.all()
    assert jax.tree.map(jax.typeof, eager) == jax.tree.map(jax.typeof, jitted)
    for name in "x", "status", "residual", "intercept", "scores":
        if getattr(eager, name) is not None:
            close(getattr(eager, name), getattr(jitted, name), 1e-3)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("kind", ["a raw table", "k chosen", "classes"])
def test_float32_data_stay_so_beside_64_bit_types(kind):
    dtypes = {a.dtype.name for a in jax.tree.leaves(KINDS[kind]())}
    assert dtypes == {"float32", "int32"}


def test_an_easy_problem_compiles_only_the_tabu_search_and_other_shapes_nothing(monkeypatch):
    monkeypatch.delattr(relaxed_starts, "estimates")
    with compilations() as seen:
        for m, n, k in (40, 100, None), (41, 100, None), (64, 70, 2), (33, 128, 2), (5000, 20, 2):
            A, y, x = correlated(m, m, n, 2, 40, 0)
            assert support(jp.recover(A, y, k)) == np.flatnonzero(x).tolist()
            assert len(seen) <= 1 + (n == 20)


def test_padding_changes_no_move(monkeypatch):
    loss = jp.LeastSquares(*HARD, ridge=0.01)
    shared = jp.best_subsets(loss, 10)
    for module in tableau, relaxed_starts:
        monkeypatch.setattr(module, "rounded_up", lambda count, *_, **__: count)
    bare = jp.best_subsets(loss, 10)
    close(shared.x, bare.x, 1e-5)
    close(shared.steps, bare.steps, 0.02, atol=0)  # Rounding may break a tie the other way.


@settings(max_examples=8)
@given(st.integers(0, 999), st.integers(0, 30), st.integers(0, 20))
@pytest.mark.broad
def test_empty_columns_and_rows_of_no_weight_change_nothing(seed, rows, columns):
    A, y, _ = correlated(seed, 20, 70, 8, 20, 0.5)
    places = np.random.default_rng(seed).integers(70, size=columns)
    B = np.pad(np.insert(A, places, 0, 1), ((0, rows), (0, 0)), constant_values=7)
    loss = jp.LeastSquares(B, np.r_[y, y.repeat(2)[:rows]], weights=np.arange(20 + rows) < 20)
    bare, padded = jp.best_subsets(jp.LeastSquares(A, y), 3), jp.best_subsets(loss, 3)
    close(np.asarray(padded.x)[:, B[0] != 0], bare.x, 1e-4)
    close(padded.scores, bare.scores, 1e-4)
    bare, padded = jp.recover(A, y, n_starts=4), jp.recover(B[:20], y, n_starts=4)
    close(np.asarray(padded.x)[B[0] != 0], bare.x, 1e-4)


@given(st.integers(0, 999), st.integers(1, 40), st.integers(1, 9), st.integers(0, 9), st.booleans())
def test_any_small_shape_gives_the_best_subset(seed, m, n, k, intercept):
    rng, k = np.random.default_rng(seed), min(k, n)
    A = np.float32(rng.normal(size=(m + 1, n)) * 10 ** rng.uniform(-3, 3, n))
    y = np.float32(rng.normal(size=m + 1))
    fit = jax.device_get(jp.recover(A, y, k, intercept=intercept))
    cost = squares(A, y, fit.x, fit.intercept if intercept else 0)
    close(cost, least_squares(A, y, k, intercept), 1e-4, atol=1e-8 * (y @ y))


def test_y_may_be_a_column():
    column, vector = (
        jp.recover(WIDE, Y[:, None], intercept=True),
        jp.recover(WIDE, Y, intercept=True),
    )
    assert (column.x.shape, column.intercept.shape) == ((400, 1), (1,))
    close(column.x[:, 0], vector.x, 1e-6)
    for kind, y in (jp.LeastSquares, TARGET), (jp.Logistic, CLASSES):
        for solve in (
            lambda loss: jp.best_subsets(loss, 2),
            lambda loss: jp.minimize(loss, jp.L1(9)),
        ):
            close(
                np.ravel(solve(kind(TABLE, y[:, None])).x), np.ravel(solve(kind(TABLE, y)).x), 1e-4
            )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_one_bad_entry_is_reported(form, poison, monkeypatch):
    monkeypatch.setattr(sparse, "MOST_DENSIFIED", 0)
    A, y = SPARSE.toarray()[:30, :60], Y[:30].copy()
    B, z = A.copy(), y.copy()
    B[3, -1] = z[3] = poison
    logistic = jp.Logistic(form(B), y > 0, weights=WEIGHTS[:30])
    for fit in jp.recover(form(B), y), jp.recover(form(A), z, 2), jp.best_subsets(logistic, 1):
        assert (fit.status == jp.Status.NONFINITE_INPUT).all()
        assert np.isnan(fit.x).all()


@pytest.mark.parametrize(
    ("kind", "operations"),
    [("a raw table", 2610), ("k chosen", 3320), ("every size", 3700), ("classes", 3490)],
)
def test_a_traced_program_does_not_grow_unnoticed(kind, operations):
    equations = list(programs.equations(programs.pruned(jax.make_jaxpr(KINDS[kind])()).jaxpr))
    assert 0.9 * operations <= len(equations) <= 1.05 * operations

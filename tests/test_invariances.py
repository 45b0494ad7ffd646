"""What must not change an answer: a baseline, units, order, storage, and how JAX runs the call."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_diabetes

import jaxprox as jp
from jaxprox.sklearn import SparseClassifier, SparseRegressor
from tests.reference import close
from tests.solvers.test_trends import EPS, denoising

pytestmark = pytest.mark.optimised
SEEDS = st.integers(0, 2**31).map(np.random.default_rng)
X, Y = load_diabetes(return_X_y=True, scaled=False)


def table(rng):
    """Raw rows with one-hot columns and a year, on a grid on which offsets are exact."""
    rows = rng.permutation(len(X))[:200]
    hot = np.eye(8)[rng.integers(8, size=200)]
    A = np.c_[np.round(X[rows] * 16) / 16, hot, rng.integers(2015, 2025, 200)]
    return A, Y[rows] + 60 * hot[:, 0] + 5 * (A[:, -1] - 2020), rng.lognormal(0, 0.5, 200)


def changed(rng, A, y, weights):
    """The same table in other units, offsets, order and storage, and each coefficient's factor."""
    rows, columns = rng.permutation(len(A)), rng.permutation(A.shape[1])
    units, y_unit, weight_unit = 10 ** rng.uniform(-4, 4, A.shape[1]), *10 ** rng.uniform(-4, 4, 2)
    offsets = rng.choice([0, 30], A.shape[1]) * A.std(0)
    B = np.float32((A + offsets) * units)[rows][:, columns]
    B = scipy.sparse.csr_array(B) if rng.integers(2) else B
    y = y if y.dtype == bool else np.float32((y + 1000) * y_unit)
    y_unit = 1 if y.dtype == bool else y_unit
    data = B, y[rows], np.float32(weight_unit * weights[rows])
    return data, columns, units[columns], y_unit, weight_unit


@pytest.mark.parametrize("kind", [jp.LeastSquares, jp.Logistic])
@settings(max_examples=15)
@given(SEEDS)
def test_a_lasso_on_a_raw_table(kind, rng):
    A, y, weights = table(rng)
    y = y > np.median(y) if kind is jp.Logistic else y
    strengths = 10 ** rng.uniform(0, 1.3) * A.std(0) * y.std()
    first = jp.minimize(kind(A, y, intercept=True, weights=weights), jp.L1(strengths))
    (B, y, weights), columns, units, y_unit, weight_unit = changed(rng, A, y, weights)
    penalty = jp.L1(strengths[columns] * units * y_unit * weight_unit)
    second = jp.minimize(kind(B, y, intercept=True, weights=weights), penalty)
    assert (first.status, second.status) == (0, 0)
    expected = (np.float64(first.x) * A.std(0))[columns]
    found = np.float64(second.x) * units / y_unit * A.std(0)[columns]
    close(found, expected, 0, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("estimator", [SparseRegressor(), SparseClassifier()], ids=repr)
@settings(max_examples=10)
@given(SEEDS)
def test_the_subset_that_an_estimator_chooses(estimator, rng):
    A, y, weights = table(rng)
    if isinstance(estimator, SparseClassifier):
        y = y > np.median(y)
    expected = estimator.fit(A, y, weights).coef_.ravel() * A.std(0)
    data, columns, units, y_unit, _ = changed(rng, A, y, weights)
    found = estimator.fit(*data).coef_.ravel() * units / y_unit * A.std(0)[columns]
    assert expected.any()
    close(found, expected[columns], 0, atol=1e-3 * np.abs(expected).max())


def variation(y, strength):
    penalty = jp.L1(strength) if y.ndim == 1 else jp.Grouped(jp.L1(strength))
    along = functools.partial(jp.differences, axis=(0, 1)) if y.ndim == 3 else jp.differences
    return jp.minimize(denoising(y), penalty, transform=along)


@pytest.mark.parametrize("shape", [(2000,), (12, 12), (20, 20, 3)])
@settings(max_examples=12)
@given(SEEDS)
def test_total_variation_with_a_baseline_for_each_channel(shape, rng):
    levels = np.repeat([0, 1, 0.3, 0.8], np.prod(shape) // 4).reshape(shape)
    y = np.round((levels + 0.2 * rng.normal(size=shape)) * 512) / 512
    strength = 10 ** rng.uniform(-1.5, 1.7 if len(shape) == 1 else 0.3)
    baseline = rng.choice([-1e4, 300, 1e4], shape[2:])
    unit, flip = 2.0 ** rng.integers(-30, 30), rng.choice([-1, 1]) if len(shape) == 1 else 1
    first = variation(np.float32(y), strength)
    second = variation(np.float32((y + baseline) * unit)[::flip], strength * unit)
    assert (first.status, second.status) == (0, 0)
    difference = np.float64(second.x)[::flip] / unit - baseline - np.float64(first.x)
    assert np.abs(difference).max() <= 5e-4 + EPS * np.abs(baseline).max()
    assert np.linalg.norm(difference) <= first.error_bound + second.error_bound / unit < np.inf


A_SMALL = np.float32(X[:40, :6])
CALLS = {
    "trend": lambda y, s: jp.minimize(denoising(y), jp.L1(s), transform=lambda x: jnp.diff(x, 3)).x,
    "lasso": lambda y, s: jp.minimize(jp.LeastSquares(A_SMALL, y, intercept=True), jp.L1(s)).x,
    "relaxed top-k": lambda y, s: jp.relax(jp.TopK(5), s).prox(y),
}


@pytest.mark.parametrize("name", CALLS)
def test_eager_jit_vmap_and_scan(name):
    call, rng = CALLS[name], np.random.default_rng(0)
    ys, strengths = np.float32(rng.choice(Y, (20, 40))), np.float32(10 ** rng.uniform(-1, 3, 20))

    @jax.jit
    def traced(*data):
        return jax.vmap(call)(*data), jax.lax.scan(lambda _, a: (_, call(*a)), 0, data)[1]

    expected = np.stack(list(map(call, ys, strengths)))
    for found in traced(ys, strengths):
        assert (np.abs(found - expected).max(1) <= 1e-4 * np.abs(expected).max(1)).all()


def test_plug_and_play_on_a_baseline():
    y = np.repeat([0, 1, 0.3, 0.8], 10) + 0.2 * np.random.default_rng(0).normal(size=40)
    expected = variation(np.float32(y), 1.0).x
    for baseline in 0, 300, 1e4:
        loss, start = jp.LeastSquares(np.eye(40), y + baseline, ridge=1e-9), np.zeros(40)
        fit = jp.forward_backward(loss, lambda z: jp.soft(z, 1.0), start, 1.0, transform=jnp.diff)
        assert fit.converged
        close(np.float64(fit.x) - baseline, expected, 0, atol=2e-4 + EPS * baseline)

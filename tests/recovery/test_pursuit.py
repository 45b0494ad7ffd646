"""`n_starts=0` is orthogonal matching pursuit, and a mapped y shares what is done to A."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import orthogonal_mp

import jaxprox as jp
from experiments.benchmarks import many
from jaxprox.recovery import models
from tests.reference import close, gaussian

PATCHES = many.patches(400, 1)


def test_patches_get_the_residuals_of_scikit_learn():
    Y = PATCHES.copy()
    Y[7, 0] = np.nan
    out = jax.vmap(lambda y: jp.recover(many.ATOMS, y, 6, n_starts=0))(Y)
    theirs = orthogonal_mp(np.float64(many.ATOMS), np.float64(PATCHES.T), n_nonzero_coefs=6).T
    assert np.flatnonzero(~out.converged).tolist() == [7]
    ours, theirs = (np.delete(((x @ many.ATOMS.T - Y) ** 2).sum(1), 7) for x in (out.x, theirs))
    # Patches of a few grey levels have ties between atoms.
    assert (abs(ours / theirs - 1) < 1e-3).mean() > 0.97
    close(ours.sum(), theirs.sum(), 1e-3)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.usefixtures("kernels_on_any_jax")
def test_many_signals_on_a_raw_table_get_the_fits_that_each_gets_alone(intercept):
    X, y = map(np.float32, load_diabetes(return_X_y=True, scaled=False))
    X, rng = np.c_[X, 0 * y, X[:, 2]], np.random.default_rng(0)
    Y = np.float32(y + rng.normal(size=(40, 10)) / X[:, :10].std(0) @ X[:, :10].T * 30)
    Y[0], Y[1] = 0, 3 * X[:, 4]
    Y *= np.float32(np.geomspace(1e-20, 1e20, 40))[:, None]
    out = jax.vmap(lambda y: jp.recover(X, y, 5, intercept=intercept, n_starts=0))(Y)
    assert out.converged.all()
    assert np.count_nonzero(out.x, 1).tolist() == [0, 1, *[5] * 38]
    centred = X[:, :10] - intercept * X[:, :10].mean(0, float)
    norms, found = np.linalg.norm(centred, axis=0), np.float64(out.x)
    found[:, 2] += found[:, 11]
    for y, x, level in zip(
        np.float64(Y[2:]),
        found[2:, :10],
        (out.intercept if intercept else 0 * Y[:, 0])[2:],
        strict=True,
    ):
        unit = (y - intercept * y.mean()) / y.std()
        expected = orthogonal_mp(centred / norms, unit, n_nonzero_coefs=5)
        close(x * norms / y.std(), expected, 1e-5)
        close(level / y.std(), intercept * (y - X[:, :10] @ x).mean() / y.std(), 1e-4)


def test_a_raw_table_with_an_intercept_and_its_derivative():
    X, y = map(np.float32, load_diabetes(return_X_y=True, scaled=False))
    Y, centred = y + np.float32([[0], [900]]) * X[:, 8], np.float64(X - X.mean(0))

    def first(y):
        x = jp.recover(X, y, 4, intercept=True, n_starts=0).x
        return x[8], x

    slopes, found = jax.vmap(jax.grad(first, has_aux=True))(Y)
    for y, x, slope in zip(Y, np.array(found), slopes, strict=True):
        norms = np.linalg.norm(centred, axis=0)
        close(x, orthogonal_mp(centred / norms, y - y.mean(), n_nonzero_coefs=4) / norms, 1e-3)
        close(x, jp.recover(X, y, 4, intercept=True, n_starts=0).x, 1e-3)
        close(slope, np.linalg.pinv(centred * (x != 0))[8], 1e-5)


def test_it_chooses_k_along_its_way():
    A, y, x = gaussian(0, 60, 100, 4, noise=0.01, dtype=np.float32)
    out = jp.recover(A, y, n_starts=0)
    assert np.array_equal(out.x != 0, x != 0)
    assert (out.scores.argmax(), out.converged) == (4, True)


@pytest.mark.parametrize("shape", [(64, 256), (2000, 60)])
@pytest.mark.parametrize("n_starts", [0, 16])
def test_a_mapped_y_makes_no_copies_of_a(shape, n_starts):
    A, Y = np.ones(shape, np.float32), np.ones((100, shape[0]), np.float32)
    solve = jax.jit(jax.vmap(lambda y: jp.recover(A, y, 3, n_starts=n_starts).x))
    text = solve.trace(Y).lower().as_text()
    assert f"{shape[0]}x{shape[1]}xf32" in text
    assert f"100x{shape[0]}x{shape[1]}xf32" not in text


@pytest.mark.long
def test_small_working_sets_leave_no_more_of_the_patches_than_large_ones(monkeypatch):
    Y = many.patches(1000, 2)

    def residual(A, Y):
        X = jax.vmap(lambda y: jp.recover(A, y, 6).x)(Y)
        return ((np.float64(X) @ A.T - Y) ** 2).sum()

    small = residual(many.ATOMS, Y)
    monkeypatch.setattr(models, "_is_dictionary", lambda *_: False)
    # An empty row changes no answer, and makes JAX trace the search again.
    large = residual(np.pad(many.ATOMS, [(0, 1), (0, 0)]), np.pad(Y, [(0, 0), (0, 1)]))
    assert small != large
    assert small < 1.001 * large

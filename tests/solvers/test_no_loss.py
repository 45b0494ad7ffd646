"""Basis pursuit and its kin, against a conic solver."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft

import jaxprox as jp
from tests.losses.test_models import X, Y
from tests.reference import check_derivatives, close, gaussian


def pursue(A, y, radius):
    penalties = jp.L1(1.0), jp.Shifted(jp.Ball(radius), y)
    x0, A = jnp.zeros(A.shape[1], A.dtype), jnp.asarray(A)
    return jp.minimize(None, penalties, x0, transform=lambda x: (x, A @ x))


def by_clarabel(A, y, radius):
    x, (A, y) = cp.Variable(A.shape[1]), (np.float64(A), np.float64(y))
    met = cp.norm(A @ x - y) <= radius if radius else A @ x == y
    cp.Problem(cp.Minimize(cp.norm1(x)), [met]).solve("CLARABEL", tol_gap_rel=1e-9)
    return x.value


def agrees(fit, x, tol=1e-4):
    assert (fit.status, fit.guarantee) == (jp.Status.CONVERGED, jp.Guarantee.GLOBAL)
    assert np.linalg.norm(np.asarray(fit.x) - x) <= tol * np.linalg.norm(x)


@pytest.mark.parametrize("noise", [0, 1e-4, 0.1])
def test_a_bound_on_the_noise_in_any_units(noise):
    for seed in range(6):
        A, y, x = gaussian(seed, 20, 40, 5, noise, np.float32)
        A *= np.float32(10 ** np.linspace(-1, 1, 40)) if seed % 2 else 1
        radius = noise * 20**0.5
        expected = by_clarabel(A, y, radius)
        for a, b in (1, 1), (2.0**12, 2.0**-14), (2.0**-10, 2.0**20):
            agrees(pursue(a * A, b * y, b * radius), b / a * expected)
    fit = pursue(A, y, 1.01 * float(np.linalg.norm(y)))
    assert fit.converged
    close(fit.x, 0 * x, 1e-6)


def test_constraints_that_cannot_be_met_never_converge():
    for seed in range(4):
        A, y, _ = gaussian(seed, 20, 40, 5, 0.1, np.float32)
        A[1] = A[0]
        for gap in 1.0, 1e-2:
            y[1] = y[0] + gap
            for radius in 0.0, 0.9 * gap / 2**0.5:
                assert not pursue(A, y, radius).converged
            assert pursue(A, y, 1.2 * gap / 2**0.5).converged


@pytest.mark.long
def test_an_l1_data_term_on_a_raw_table_with_impulses():
    A, y, x = np.c_[X, np.ones(len(X), np.float32)], Y.copy(), cp.Variable(11)
    y[::10] += 5000
    cp.Problem(cp.Minimize(10 * cp.norm1(x) + cp.norm1(A @ x - y))).solve("HIGHS")
    penalties = jp.L1(10.0), jp.Shifted(jp.L1(1.0), y)
    fit = jp.minimize(None, penalties, np.zeros(11), transform=lambda x: (x, jnp.asarray(A) @ x))
    agrees(fit, x.value)


@pytest.mark.long
def test_a_long_signal_from_part_of_its_spectrum():
    rng, n = np.random.default_rng(0), 2048
    x, rows = np.zeros(n), rng.permutation(n)[:400]
    x[rng.permutation(n)[:40]] = 1e3 * rng.normal(size=40)
    rows[1] = rows[0]

    def solve(y):
        penalties = jp.L1(1.0), jp.Shifted(jp.Ball(0.0), y)
        return jp.minimize(None, penalties, np.zeros(n), transform=measured)

    def measured(x):
        return x, jax.scipy.fft.dct(x, norm="ortho")[rows]

    y = scipy.fft.dct(x, norm="ortho")[rows]
    agrees(solve(y), x, 2e-4)
    y[1] += y.std() / 10
    assert not solve(y).converged


@pytest.mark.long
@pytest.mark.usefixtures("x64", "unoptimised")
def test_a_path_over_the_radius_and_derivatives():
    A, y, _ = gaussian(0, 8, 12)

    def penalties(radius):
        return jp.L1(1.0), jp.Shifted(jp.Ball(radius), y)

    radii = [2.0, 0.5, 0.0]
    fits = jp.path(None, penalties, radii, np.zeros(12), transform=lambda x: (x, A @ x))
    assert fits.converged.all()
    close(fits.x, [by_clarabel(A, y, radius) for radius in radii], 1e-4)
    check_derivatives(lambda A, y, radius: pursue(A, y, radius).x, (A, y, 0.5), tol=1e-4)


def test_a_shifted_constraint_holds_at_its_own_prox():
    rng = np.random.default_rng(0)
    center, x = np.float32(1e4 * rng.normal(size=5)), np.float32(1e4 * rng.normal(size=(200, 5)))
    for inner in jp.Ball(0.3), jp.Box(0.1, 0.3):
        penalty = jp.Shifted(inner, center)
        assert not penalty.value(penalty.prox(x)).any()
        assert (penalty.value(penalty.prox(x) + 1) == np.inf).all()


def test_relaxing_commutes_with_a_shift():
    x, center = np.linspace(-3, 5, 9), np.arange(9.0) / 4
    shifted = jp.relax(jp.Shifted(jp.L0(2.0), center), 1.0)
    close(shifted.prox(x), center + np.asarray(jp.firm(x - center, 1.0, 2.0)), 1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jp.minimize(None, jp.L1(1.0)), "x0 is needed if loss is None"),
        (lambda: jp.minimize(None, jp.L1(1.0), Y, step=1.0), "step needs a loss"),
        (lambda: jp.Ball(-1.0), "radius must be zero or more"),
        (lambda: jp.Shifted(jp.L1(1.0), [np.nan]), "center must be finite"),
        (lambda: jp.Shifted(jp.L1(1.0), Y[:, None]).prox(Y), r"center has shape \(442, 1\)"),
        (lambda: jp.Shifted(jp.L1(1.0), 1j).prox(Y), "center is complex"),
        (lambda: jp.NonNegative(jp.Shifted(jp.L1(1.0), 1.0)), "no exact prox"),
        (lambda: jp.Grouped(jp.Shifted(jp.L1(1.0), 1.0)), "put Shifted outside Grouped"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()

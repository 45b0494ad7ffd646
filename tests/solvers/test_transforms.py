"""A penalty on a linear transform: Newton's method for small problems, and ADMM for large ones."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_breast_cancer

import jaxprox as jp
from experiments import images
from experiments.studies import imaging, phantom
from tests.reference import close

SIDE = 24
RNG = np.random.default_rng(0)
IMAGE = images.phantom(SIDE) + np.float32(0.1 * RNG.normal(size=(SIDE, SIDE)))
SIGNAL = np.repeat([0.0, 2.0, 1.0], 8) + 0.3 * RNG.normal(size=24)
VOLUME = np.complex64(RNG.normal(size=(3, 1, 4)) + 1j)
MASK = np.float32(RNG.uniform(size=IMAGE.shape) < 0.7)
GOOD = jp.Status.CONVERGED, jp.Guarantee.GLOBAL


def conic(x, cost, *constraints):
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    cp.Problem(cp.Minimize(cost), list(constraints)).solve("CLARABEL", **tolerances)
    return x.value


def total_variation(x):
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, SIDE))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((SIDE, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))


def denoised(y, strength):
    x = cp.Variable(y.shape)
    variation = cp.norm1(cp.diff(x)) if y.ndim == 1 else total_variation(x)
    return conic(x, cp.sum_squares(x - y) / 2 + strength * variation)


def within(x, expected, tol):
    assert np.linalg.norm(np.asarray(x) - expected) <= tol * np.linalg.norm(expected)


def test_differences_against_numpy():
    x = VOLUME
    expected = [np.diff(x, axis=i, append=x.take([-1], i)) for i in range(3)]
    close(jp.differences(x), np.stack(expected, -1), 1e-6)
    close(jp.differences(x, axis=(-1, 0)), np.stack(expected[::-2], -1), 1e-6)


def test_a_path_of_fused_lassos_on_a_raw_table_in_float32():
    A, y = map(np.float32, load_breast_cancer(return_X_y=True))
    centred, response = np.float64(A) - np.float64(A).mean(0), y - np.float64(y).mean()
    strengths = np.abs(centred.T @ response).max() * np.array([1e-1, 1e-3, 1e-5])
    fits = jp.path(
        jp.LeastSquares(A, y, intercept=True),
        lambda s: (jp.L1(s), jp.L1(s / 3)),
        strengths,
        transform=lambda x: (jp.differences(x), x),
    )
    assert set(zip(fits.status.tolist(), fits.guarantee.tolist(), strict=True)) == {GOOD}
    for s, found, intercept in zip(strengths, fits.x, fits.intercept, strict=True):
        x = cp.Variable(30)
        penalty = s * cp.norm1(cp.diff(x)) + s / 3 * cp.norm1(x)
        within(found, conic(x, cp.sum_squares(centred @ x - response) / 2 + penalty), 1e-4)
        close(intercept, (y - A @ x.value).mean(), 1e-3)


def test_a_logistic_loss_with_a_sparse_matrix_as_the_transform():
    A, y = load_breast_cancer(return_X_y=True)
    A, L = (
        np.float32((A - A.mean(0)) / A.std(0))[:, :8],
        scipy.sparse.csr_array(np.diff(np.eye(8)).T),
    )
    fit, x = jp.minimize(jp.Logistic(A, y), jp.MCP(3.0, 1e9), transform=L), cp.Variable(8)
    cost = cp.sum(cp.logistic(-cp.multiply(2 * y - 1, A @ x))) + 3 * cp.norm1(cp.diff(x))
    assert (fit.status, fit.guarantee) == (jp.Status.CONVERGED, jp.Guarantee.STATIONARY)
    within(fit.x, conic(x, cost), 1e-4)
    separable = jp.minimize(jp.Logistic(A, A.sum(1) > 0), jp.MCP(3.0, 1e9), transform=L)
    assert separable.status == jp.Status.NO_MINIMISER


@pytest.mark.usefixtures("x64")
def test_a_batch_with_its_statuses_guarantees_and_derivatives():
    """The differences of 24 entries have a squared norm of 3.983."""

    def solve(y, strength, gamma):
        loss = jp.LeastSquares(lambda x: x, y, like=SIGNAL)
        fit = jp.minimize(loss, jp.MCP(strength, gamma), transform=jp.differences)
        return (fit.x**3).sum(), fit

    h, gammas = 1e-6, np.array([1e12, 3.99, 3.99, 3.99, 3.97, 9.0])
    ys, strengths = np.tile(SIGNAL, (6, 1)), np.array([0.5, 0.5, 0.5 + h, 0.5 - h, 0.5, 0.5])
    ys[2:4, 5] += h, -h
    ys[5, 0] = np.nan
    run = jax.jit(jax.vmap(jax.value_and_grad(solve, (0, 1), has_aux=True)))
    (values, fits), (in_y, in_strength) = run(ys, strengths, gammas)
    assert fits.status.tolist() == [jp.Status.CONVERGED] * 5 + [jp.Status.NONFINITE_INPUT]
    assert fits.guarantee.tolist() == [2, 2, 2, 2, 1, 0]
    within(fits.x[0], denoised(SIGNAL, 0.5), 1e-8)
    close(in_y[1, 5] + in_strength[1], (values[2] - values[3]) / (2 * h), 1e-5)
    assert np.isnan([*fits.x[5], in_strength[5]]).all()


def test_an_image_with_missing_pixels_and_bounds():
    loss, x = (
        jp.LeastSquares(lambda x: MASK * x, MASK * IMAGE, ridge=0.01),
        cp.Variable(IMAGE.shape),
    )

    def solve(upper, **options):
        penalty = {"edges": jp.Grouped(jp.L1(0.05)), "range": jp.Box(0.1, upper)}
        return jp.minimize(
            loss,
            penalty,
            0 * IMAGE,
            transform=lambda x: {"edges": jp.differences(x), "range": x},
            **options,
        )

    cost = cp.sum_squares(cp.multiply(MASK, x - IMAGE)) / 2 + 0.005 * cp.sum_squares(x)
    expected = conic(x, cost + 0.05 * total_variation(x), x >= 0.1, x <= 0.6)
    for tol in 1e-2, 1e-4:
        fit = solve(0.6, tol=tol)
        assert (fit.status, fit.guarantee) == GOOD
        within(fit.x, expected, 2 * tol)
    cut = solve(0.6, tol=1e-4, max_steps=20)
    assert (cut.status, cut.steps) == (jp.Status.STEP_LIMIT, 20)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("solver", ["minimize", "forward_backward"])
def test_the_derivative_of_total_variation_where_the_multiplier_is_not_unique(solver):
    loss, h = jp.LeastSquares(lambda x: x, np.float64(IMAGE)), 1e-4

    def solve(s):
        start, penalty = np.zeros(IMAGE.shape), jp.Grouped(jp.L1(s))
        if solver == "minimize":
            fit = jp.minimize(loss, penalty, start, transform=jp.differences)
        else:
            fit = jp.forward_backward(
                loss, lambda z: penalty.prox(z, 0.7), start, 0.7, transform=jp.differences
            )
        return (fit.x**2).sum(), fit

    (_, fit), slope = jax.jit(jax.value_and_grad(solve, has_aux=True))(0.05)
    ahead, behind = (denoised(np.float64(IMAGE), 0.05 + t) for t in (h, -h))
    assert fit.converged
    within(fit.x, (ahead + behind) / 2, 1e-5)
    close(slope, ((ahead**2).sum() - (behind**2).sum()) / (2 * h), 1e-3)


def test_a_flat_direction_does_not_pass_for_convergence():
    d = np.float32(np.where(np.arange(600) == 7, 1e-4, 1))
    loss = jp.LeastSquares(lambda x: d * x, d)
    fit = jp.minimize(loss, jp.L1(0.0), 0 * d, transform=lambda x: x[:5])
    assert fit.converged
    close(fit.x, 1, 1e-3)
    plain = jp.forward_backward(
        loss, lambda z: z, 0 * d, 1.0, transform=lambda x: x[:5], max_steps=300
    )
    assert not plain.converged


def test_plug_and_play_with_a_steep_operator_reaches_the_global_minimiser():
    """Firm shrinkage has a slope of 1.25 here, and a is 1/4, which allows up to 4/3."""
    y = np.float32(SIGNAL)
    loss, shrink = jp.LeastSquares(np.eye(24), y), lambda z: jp.firm(z, 0.4, 2.0)
    run = jp.forward_backward(
        loss, shrink, 0 * y, 1.0, transform=jp.differences, max_steps=900, record=True
    )
    x, D = cp.Variable(24), np.diff(np.eye(24)).T
    # MCP(0.4, 5) is 0.4 |z| - z^2 / 10, plus a square beyond 2.
    convex = cp.quad_form(x, np.eye(24) - D.T @ D / 5) / 2 - y @ x
    penalty = 0.4 * cp.norm1(D @ x) + cp.sum_squares(cp.pos(cp.abs(D @ x) - 2)) / 10
    assert run.converged
    within(run.x, conic(x, convex + penalty), 1e-4)
    assert (run.iterates.shape, run.half_steps.shape) == ((901, 24), (900, 24, 1))
    fixed = jp.forward_backward(
        loss, shrink, 0 * y, 1.0, transform=jp.differences, max_steps=9, tol=0
    )
    close(fixed.x, run.iterates[9], 1e-5)


def test_the_loss_lends_its_curvature_to_a_much_steeper_operator():
    y = np.float32(np.linspace(0, 2, 41))
    loss, shrink = jp.LeastSquares(np.eye(41), y), lambda z: jp.firm(z, 0.8, 1.0)
    run = jp.forward_backward(loss, shrink, 0 * y, 1.8, transform=lambda x: x, max_steps=500, tol=0)
    close(run.x, jp.firm(y, 0.8 / 1.8, 1.0), 1e-4)


def test_relaxed_total_variation_recovers_the_phantom_from_12_lines():
    image = images.phantom(128)
    loss = phantom.measured(image, 12, 0)
    fits = [
        jp.minimize(loss, jp.Grouped(penalty), 0 * image, transform=jp.differences, tol=1e-3)
        for penalty in (jp.relax(jp.L0(1e6), 5e5), imaging.PENALTIES["relaxed"](3e-3))
    ]  # The first is total variation at a like strength, in a form that compiles nothing new.
    assert all(fit.converged for fit in fits)
    assert images.psnr(fits[1].x, image) > images.psnr(fits[0].x, image) + 20


@pytest.mark.usefixtures("unoptimised")
def test_constraints_that_exclude_each_other_are_named_as_a_cause():
    y, apart = np.ones(5, "f"), (jp.Box(0.0, 1.0), jp.Box(2.0, 3.0))
    fit = jp.minimize(jp.LeastSquares(np.eye(5, dtype="f"), y), apart, transform=lambda x: (x, x))
    assert not fit.converged
    assert fit.guarantee == jp.Guarantee.NONE
    assert "meets every constraint" in fit.message


@pytest.mark.long
@pytest.mark.parametrize("solver", ["minimize", "forward_backward"])
def test_a_ridge_still_sees_the_baseline(solver):
    y, x = np.float32(SIGNAL + 30), cp.Variable(24)
    loss, options = jp.LeastSquares(np.eye(24), y, ridge=0.5), {"transform": jp.differences}
    if solver == "minimize":
        fit = jp.minimize(loss, jp.Grouped(jp.L1(0.5)), **options)
    else:
        fit = jp.forward_backward(loss, lambda z: jp.soft(z, 0.25), 0 * y, 0.5, **options)
    cost = cp.sum_squares(x - y) / 2 + cp.sum_squares(x) / 4 + cp.norm1(cp.diff(x)) / 2
    assert fit.converged
    close(fit.x, conic(x, cost), 0, atol=2e-4)

"""`recover`, when it is not told k."""

import math

import jax
import numpy as np
import pytest

import jaxprox as jp
from experiments.benchmarks.problems import correlated
from jaxprox.recovery.evidence import Evidence
from tests.recovery.test_recover import support
from tests.reference import close

quick = pytest.mark.usefixtures("unoptimised")
M, N = 40, 100


@pytest.mark.broad
def test_pure_noise_gives_nothing():
    tables = np.random.default_rng(0).normal(size=(20, M, N + 1))
    assert sum(not support(jp.recover(a[:, 1:], a[:, 0])) for a in tables) >= 18
    assert jp.recover(tables[0, :, 1:], np.zeros(M)).scores.argmax() == 0


def test_a_bootstrap_sample_of_noise_is_not_fitted_exactly():
    rng = np.random.default_rng(0)
    tables = [a[rng.integers(M // 2, size=M)] for a in rng.normal(size=(10, M, N + 1))]
    assert sum(not support(jp.recover(a[:, 1:], a[:, 0])) for a in tables) >= 9


def test_noiseless_data_give_the_exact_support():
    for seed in range(11):
        A, _, x = correlated(seed, M, N, 1 + seed, np.inf, 0.5)
        scales = np.geomspace(1e-4, 1e4, N)
        solution = jp.recover(A * scales, A @ x)
        assert support(solution) == np.flatnonzero(x).tolist()
        close(np.asarray(solution.x) * scales, x, 1e-4)


def test_it_is_near_the_fit_on_the_true_support_and_its_scores_are_the_evidence():
    losses = []
    for seed in range(20):
        A, y, x = correlated(seed, M, N, 6, 25, 0.5)
        solution = jax.device_get(jp.recover(A, y))
        oracle = np.linalg.lstsq(A[:, x != 0], y)[0]
        losses.append(np.sum((solution.x - x) ** 2) / np.sum((oracle - x[x != 0]) ** 2))

        k, chosen = len(support(solution)), np.float64(A[:, support(solution)])
        assert solution.scores.shape == (27,)
        assert (solution.scores[0], solution.scores.argmax()) == (0, k)
        assert np.isfinite(solution.scores).all()
        # The marginal likelihood of a Gaussian vector with this covariance, up to its scale.
        hat = chosen @ np.linalg.pinv(chosen)
        g = (y @ hat @ y / k) / ((y @ y - y @ hat @ y) / (M - k)) - 1
        covariance = np.eye(M) + g * hat
        fit = M * np.log(y @ np.linalg.solve(covariance, y) / (y @ y))
        odds = -(np.linalg.slogdet(covariance)[1] + fit) / 2 - math.log(math.comb(N, k)) - 1.5
        close(solution.scores[k], odds, 1e-3)
        close(A @ solution.x, g / (1 + g) * hat @ y, 1e-4)
    assert np.median(losses) < 2


def test_the_prior_keeps_its_digits_with_many_columns():
    evidence = Evidence(np.float32(50), np.float32(1e7), 1, np.float32(1), None, 1)
    for k in 1, 2, 7:
        expected = -k * np.log(4) / 2 - math.log(math.comb(10**7, k)) - 1.5
        close(evidence.score(jax.numpy.float32(1), jax.numpy.int32(k)), expected, 0, atol=0.01)


@quick
def test_directions_of_arrival_in_monte_carlo():
    """Three sources, 10 antennas and 12 snapshots, on a grid that is 6 times finer than a beam."""
    A = np.complex64(np.exp(1j * np.pi * np.arange(10)[:, None] * np.linspace(-1, 1, 61)[:-1]))

    def trial(key):
        parts = jax.random.normal(key, (13, 12), np.complex64)
        y = A[:, [12, 17, 41]] @ parts[:3] + 0.05 * parts[3:]
        return jp.recover(A, y).x.any(1)

    found = jp.monte_carlo(jax.random.key(0), trial, 4, chunk_size=4).mean
    close(found, np.isin(np.arange(60), [12, 17, 41]), 0)


@quick
@pytest.mark.broad
def test_too_low_a_max_k_is_reported_or_raised(monkeypatch):
    """A signal of many equal parts, whose best few columns explain no more than noise would."""
    A, _, x = correlated(0, 120, 200, 36, 30, 0)
    y = A @ np.float32(np.sign(x))
    cramped = jp.recover(A, y, max_k=12)
    assert len(support(cramped)) < 12
    assert cramped.status == jp.Status.SIZE_LIMIT
    assert "raise max_k" in cramped.message
    monkeypatch.setattr(jp.recovery.selection, "default_max_k", lambda loss: 12)
    solution = jp.recover(A, y)
    assert solution.converged
    assert support(solution) == np.flatnonzero(x).tolist()


def test_a_least_noise_keeps_out_the_terms_that_explain_a_systematic_error():
    times = np.linspace(-6, 6, 121)
    u = 1 / (1 + np.exp(-times))
    powers, slope = u[1:-1, None] ** np.arange(6), (u[2:] - u[:-2]) / 0.2
    assert np.count_nonzero(jp.recover(powers, slope).x) > 2
    for fit in (
        jp.recover(powers, slope, min_noise=1e-3),
        jax.jit(lambda least: jp.recover(powers, slope, min_noise=least))(1e-3),
    ):
        assert np.flatnonzero(fit.x).tolist() == [1, 2]
        assert np.allclose(fit.x[1:3], [1, -1], atol=2e-3)

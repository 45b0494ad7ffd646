import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.reference import close


def test_the_papers_distributions():
    keys = jax.random.split(jax.random.key(0), 4000)
    A, y, x = jax.device_get(
        jax.vmap(lambda k: jp.sparse_problem(k, 20, 6, 2, 10, background=0.01))(keys)
    )
    close(x.std(0), [1, 1, 0.01, 0.01, 0.01, 0.01], 0.05, atol=0)
    close([A.mean(), A.std()], [0, 1], 0.01)
    clean = np.einsum("tmn,tn->tm", A, x)
    close(np.mean(((y - clean) ** 2).mean(1) / (clean**2).mean(1)), 0.1, 0.02, atol=0)


def test_complex_noise_has_the_same_power():
    signal = np.full(20_000, 3 + 4j)
    close(np.var(np.asarray(jp.add_noise(jax.random.key(0), signal, 20))), 0.25, 0.03, atol=0)


def test_mismatch_at_any_scale():
    for scale in 1e-30, 1, 1e30:
        close(
            jp.system_mismatch(scale * np.array([[1, 1], [0, 2]]), scale * np.array([0, 2])),
            [0.5, 0],
            1e-6,
        )


def many(count=400, **options):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.vmap(lambda key: jp.random_problem(key, 12, 20, 4, 10, **options))(keys)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("matrix", ["gaussian", "sign", "fourier"])
def test_a_random_problem_has_an_even_support_and_the_noise_that_it_states(matrix, dtype):
    A, y, x, k, noise = map(np.asarray, many(matrix=matrix, dtype=dtype))
    clean = np.einsum("tmn,tn->tm", A, x)
    assert A.dtype == y.dtype == x.dtype == dtype
    assert ((x != 0).sum(1) == k).all() & (k == 4).all()
    assert np.abs((x != 0).mean(0) - 0.2).max() < 0.08
    assert np.allclose(noise**2 * 10, (np.abs(clean) ** 2).mean(1), 1e-4)
    assert abs((np.abs((y - clean) / noise[:, None]) ** 2).mean() - 1) < 0.07
    assert abs((np.abs(A) ** 2).mean() - 1) < 0.02
    if matrix == "fourier":
        assert np.allclose(A @ A.conj().mT, 20 * np.eye(12), atol=1e-4)


def test_a_random_problem_has_the_correlation_and_the_nonzeros_that_were_asked_for():
    A, _, x, *_ = map(np.asarray, many(correlation=0.7, nonzeros="decaying"))
    distances = np.abs(np.arange(20) - np.arange(20)[:, None])
    assert np.abs(np.einsum("tmi,tmj->ij", A, A) / 4800 - 0.7**distances).max() < 0.08
    assert np.allclose(np.sort(np.abs(x))[:, -4:], [1 / 4, 1 / 3, 1 / 2, 1])
    assert set(np.unique(many(nonzeros="equal").x)) == {-1, 0, 1}


def test_the_size_of_a_random_support_can_be_mapped():
    x = jax.vmap(lambda k: jp.random_problem(jax.random.key(0), 3, 5, k, 9).x)(np.array([1, 5, 6]))
    assert (x[:2] != 0).sum(1).tolist() == [1, 5]
    assert np.isnan(x[2]).all()

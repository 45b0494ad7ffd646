import jax
import numpy as np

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

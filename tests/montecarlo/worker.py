"""Runs `monte_carlo` in a process of its own, for the tests that need other devices or a kill."""

import json
import os
import sys
import time

import jax
import jax.numpy as jnp

import jaxprox as jp
from jaxprox.montecarlo import identity, progress


def trial(key):
    return jax.random.uniform(key, (2,))


def factorising(key):
    a = jax.random.normal(key, (4, 50, 50))
    inside = jax.lax.fori_loop(0, 2, lambda i, t: t + jnp.linalg.svdvals(a + t).max() / 99, 0.0)
    return jnp.stack([jnp.linalg.eigvalsh(a @ a.mT).max(), inside])


def transforming(key):
    return jnp.abs(jnp.fft.fft2(jax.random.normal(key, (128, 128)))[0, :2])


def report(trial, n_trials, **options):
    result = jp.monte_carlo(jax.random.key(0), trial, n_trials, **options)
    return [result.mean.tolist(), result.stderr.tolist()]


def devices(count):
    jax.config.update("jax_num_cpu_devices", int(count))
    out = {"all": report(trial, 1003), "few": report(trial, 3)}
    out |= {"factorising": report(factorising, 200), "transforming": report(transforming, 200)}
    if int(count) == 4:
        out["grid"] = report(trial, 1003, mesh=jax.make_mesh((2, 2), ("a", "b")))
        out["some"] = report(
            trial, 1003, mesh=jax.make_mesh((3,), ("a",), devices=jax.devices()[1:])
        )
    return out


def process(address, index, path):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    assert jax.device_count() == 4
    first, second = report(trial, 1003, checkpoint=path), report(trial, 1003, checkpoint=path)
    identity.__version__ = "later"  # So the processes verify the file together, and then keep.
    values = jp.monte_carlo(
        jax.random.key(0), lambda key: trial(key) + 0, 1003, keep=True, checkpoint=path
    ).values.astype(float)
    assert (values[-1] == trial(jax.random.fold_in(jax.random.key(0), 1002))).all()
    return [first, second, [values.mean(0).tolist(), (values.std(0, ddof=1) / 1003**0.5).tolist()]]


def slowly(path):
    """Saves after every block, and dawdles in the middle of a save."""
    progress._SECONDS_BETWEEN_SAVES = progress._WORK_PER_SAVE = 0
    os.fsync = lambda _: time.sleep(0.05)
    return report(trial, 100_003, checkpoint=path)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))

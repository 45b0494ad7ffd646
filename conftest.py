"""Settings for every test and doctest: strict promotion, seeded hypothesis, quick compilation."""

import collections
import gc
import os
from collections.abc import Iterator
from typing import Any

import hypothesis
import jax
import jax.numpy as jnp
import optax
import pytest

import jaxprox as jp
from jaxprox._jax import loops, mappings, platforms

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--broad", action="store_true", help="also run the cases marked broad")
    parser.addoption(
        "--optimised", action="store_true", help="compile as users do, and run the long tests"
    )


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    counts: collections.Counter[str] = collections.Counter()
    for item in [] if config.getoption("broad") or config.getoption("optimised") else items:
        if mark := item.get_closest_marker("broad"):
            name, every = item.nodeid.partition("[")[0], mark.kwargs.get("keep_every")
            if not every or counts[name] % every:
                item.add_marker(pytest.mark.skip("broad: pass --broad"))
            counts[name] += 1


def pytest_configure(config: pytest.Config) -> None:
    """The tests are small and many, so their time is compilation."""
    # The workers already fill the cores. They start after this, and take its environment.
    flags = "--xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(200_000, 50, 100)  # JAX's caches make each full collection slow.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_enable_compilation_cache", False)  # Or it hashes programs for nothing.
    if not config.getoption("optimised"):
        jax.config.update("jax_disable_most_optimizations", True)
        if jax.__version__.startswith("0.10."):
            flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    os.environ["JAXPROX_MEMORY_GIB"] = "4"  # So that what is refused is the same on every machine.


def pytest_sessionfinish() -> None:
    """pytest goes on to collect several times, and each would walk all of JAX's caches."""
    gc.collect()
    gc.freeze()


def pytest_runtest_setup(item: pytest.Item) -> None:
    if any(map(item.get_closest_marker, ["long", "optimised"])) and not item.config.getoption(
        "optimised"
    ):
        pytest.skip("long: pass --optimised")
    # The tests' own programs would use up the mappings. This comes before the library drops its
    # own, so no test that counts compilations loses any.
    if mappings.share_in_use() > 0.6:
        gc.unfreeze()
        jax.clear_caches()
    gc.collect()
    gc.freeze()  # What has survived is in JAX's caches, and no later collection need walk it.


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace: dict[str, Any], request: pytest.FixtureRequest) -> None:
    if isinstance(request.node, pytest.DoctestItem):  # Their digits do not depend on rounding.
        request.getfixturevalue("unoptimised")
    doctest_namespace.update(jax=jax, jnp=jnp, jp=jp, optax=optax)


@pytest.fixture
def unoptimised() -> Iterator[None]:
    """For tests of plumbing, in which rounding plays no part: quick even with --optimised."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def kernels_on_any_jax(monkeypatch: pytest.MonkeyPatch) -> None:
    """Traced calls use the kernels for small problems too, though JAX 0.10 runs them slowly."""
    monkeypatch.setattr(loops, "ARE_NATIVE", True)


@pytest.fixture
def as_on_an_accelerator() -> Iterator[None]:
    """Every choice is the one that would be made there."""
    with platforms.assuming("gpu"):
        yield


@pytest.fixture(params=["cpu", "gpu"])
def on_each_platform(request: pytest.FixtureRequest) -> Iterator[None]:
    with platforms.assuming(request.param):
        yield


@pytest.fixture
def x64() -> Iterator[None]:
    with jax.enable_x64(True):
        yield

"""Interrupted runs, kept values, and checkpoints that the hash alone cannot judge."""

import _thread
import functools
import json
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox.montecarlo import checkpoint, identity, progress
from tests.montecarlo.test_checkpoint import KEY, refused
from tests.reference import close


def trial(key):
    u = jax.random.uniform(key, (2,))
    return {"u": u, "low": u[0] < 0.5, "half": u.astype(jnp.bfloat16)}


def header(path):
    with np.load(path) as archive:
        return json.loads(str(archive["header"]))


def interrupt(monkeypatch, function, n_trials, path, after, **options):
    advance = progress.advance

    def stopping(*arguments):
        for count, state in enumerate(advance(*arguments)):
            if count > after:
                raise KeyboardInterrupt
            yield state

    with monkeypatch.context() as patch:
        patch.setattr("jaxprox.montecarlo.run.advance", stopping)
        with pytest.raises(KeyboardInterrupt):
            jp.monte_carlo(KEY, function, n_trials, checkpoint=path, **options)
    return header(path)["done"], header(path)["kept"]


def test_no_value_is_lost_whichever_calls_keep_them(tmp_path, monkeypatch):
    path, whole = tmp_path / "run.npz", jp.monte_carlo(KEY, trial, 3000, keep=True)
    stop = functools.partial(interrupt, monkeypatch, trial, 3000, path)
    assert stop(2, keep=True) == (512, 512)
    assert stop(3) == (1280, 512)
    assert stop(1, keep=True) == (1280, 768)
    for _ in range(2):
        resumed = jp.monte_carlo(KEY, trial, 3000, keep=True, checkpoint=path)
        np.testing.assert_equal(vars(resumed), vars(whole))
        assert resumed.values["half"].dtype == jnp.bfloat16
    assert jp.monte_carlo(KEY, trial, 3000, checkpoint=path).values is None
    assert header(path)["kept"] == 3000


def through_a_callback(f):
    shape = jax.ShapeDtypeStruct((), jnp.float32)
    call = functools.partial(jax.pure_callback, vmap_method="expand_dims")
    return lambda key: call(lambda u: np.float32(f(np.asarray(u))), shape, jax.random.uniform(key))


def test_ctrl_c_in_a_long_block_saves_the_finished_ones(tmp_path, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job has none.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    path, calls, blocked = tmp_path / "run.npz", [], [True]

    def slow(u):
        calls.append(u.size)
        if len(calls) == 20 and blocked:
            time.sleep(0.2)
            _thread.interrupt_main()
        return u

    with pytest.raises(KeyboardInterrupt):
        jp.monte_carlo(KEY, through_a_callback(slow), 2000, chunk_size=10, checkpoint=path)
    done = header(path)["done"]
    assert 100 < done < 2000
    blocked.clear()
    calls.clear()
    result = jp.monte_carlo(KEY, through_a_callback(slow), 2000, chunk_size=10, checkpoint=path)
    assert sum(calls) < 2000 - done / 2
    close(result.mean, jp.monte_carlo(KEY, jax.random.uniform, 2000).mean)


def test_arrays_inside_a_jit_belong_to_the_trial(tmp_path):
    def closing_over(s):
        a = jnp.full((40, 20), s)
        return jax.jit(lambda key: (a * jax.random.uniform(key)).sum())

    def in_a_loop(s):
        inner = closing_over(s)
        return lambda key: jax.lax.map(inner, key[None])[0]

    for make in closing_over, in_a_loop:
        path = tmp_path / make.__name__ / "run.npz"
        first = jp.monte_carlo(KEY, make(1.0), 1000, checkpoint=path)
        refused(path, "other settings or data", trial=make(10.0))
        assert jp.monte_carlo(KEY, make(1.0), 1000, checkpoint=path).mean == first.mean


@pytest.mark.parametrize(
    "event", [lambda u, p: u < p, lambda u, p: u >= p, lambda u, p: u + 100 * (u < p)]
)
def test_after_an_upgrade_a_rare_difference_is_refused(event, tmp_path, monkeypatch):
    def rare(p, key):
        return event(jax.random.uniform(key), p)

    def upgraded(key):  # Another program for the same trial.
        return rare(1e-4, jax.random.clone(key))

    path, n = tmp_path / "run.npz", 30_000
    with jax.numpy_dtype_promotion("standard"):
        expected = jp.monte_carlo(KEY, functools.partial(rare, 1e-4), n).mean
        interrupt(monkeypatch, functools.partial(rare, 1e-4), n, path, 80)
        refused(path, "other settings or data", trial=upgraded, n_trials=n)
        monkeypatch.setattr(identity, "__version__", "later")
        refused(path, "trials differ", trial=functools.partial(rare, 5e-4), n_trials=n)
        assert jp.monte_carlo(KEY, upgraded, n, checkpoint=path).mean == expected
    assert "later" in header(path)["software"]


def test_a_run_too_long_to_repeat_resumes_with_a_warning(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    first = jp.monte_carlo(KEY, jax.random.uniform, 3000, checkpoint=path)
    monkeypatch.setattr(identity, "__version__", "later")
    monkeypatch.setattr(identity, "_SECONDS_TO_VERIFY", 0)
    with pytest.warns(RuntimeWarning, match="cannot be verified: 256 of its 3,000") as caught:
        again = jp.monte_carlo(KEY, lambda k: jax.random.uniform(k) + 0, 3000, checkpoint=path)
    assert (again.mean, caught[0].filename) == (first.mean, __file__)


@pytest.mark.parametrize("pair", [(np.sin, np.cos), (lambda u: u < 1e-3, lambda u: u < 2e-3)])
def test_trials_that_differ_inside_a_callback(pair, tmp_path):
    path, (one, other) = tmp_path / "run.npz", map(through_a_callback, pair)
    first = jp.monte_carlo(KEY, one, 10_000, chunk_size=32, checkpoint=path)
    refused(path, "trials differ", trial=other, n_trials=10_000)
    assert jp.monte_carlo(KEY, one, 10_000, checkpoint=path).mean == first.mean


def test_format_2_is_as_the_manual_says(tmp_path):
    path = tmp_path / "run.npz"
    result = jp.monte_carlo(KEY, jax.random.uniform, 1100, keep=True, checkpoint=path)
    stored, moments = header(path), checkpoint.Moments._fields
    assert (len(stored.pop("program")), stored.pop("software")[:7]) == (64, "jaxprox")
    counts = {"n_trials": 1100, "done": 1100, "kept": 1100, "n_nonfinite": 0}
    rest = {"format": 2, "key": [0, 0], "outputs": ["float32[]"], "prefixes": [256, 1024]}
    assert stored == counts | rest
    with np.load(path) as archive:
        names = {f"{part}.0.{m}" for part in ("tally", "prefix.0", "prefix.1") for m in moments}
        assert set(archive) == {"header", "values.0", *names}
        close(archive["prefix.1.0.mean"], result.values[:1024].mean(dtype=float))


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize("level", [1e3, 1e5])
def test_a_large_mean_does_not_hide_another_trial(level, upgraded, tmp_path, monkeypatch):
    def about(c):
        if upgraded:
            return lambda key: c + 0.3 * jax.random.uniform(key)
        return through_a_callback(lambda u: c + 0.3 * u)

    first = jp.monte_carlo(KEY, about(level), 1000, checkpoint=(path := tmp_path / "run.npz"))
    if upgraded:
        monkeypatch.setattr(identity, "__version__", "later")
    refused(path, "trials differ", trial=about(level + 0.5))
    # Other software may round differently.
    again = jp.monte_carlo(KEY, about(level * (1 + 2e-7)), 1000, checkpoint=path)
    assert again.mean == first.mean

"""The parts of the study of a language model that need no download."""

import numpy as np
import pytest
from scipy.special import log_softmax, softmax

from experiments.language import distilgpt2, gpt2, rivals
from tests.reference import close

RNG = np.random.default_rng(0)
X = RNG.normal(size=(500, 16)) @ RNG.normal(size=(16, 16))
W, H = RNG.normal(size=(16, 10)), X.T @ X


@pytest.mark.parametrize("prune", [rivals.magnitude, rivals.wanda, rivals.sparsegpt, rivals.admm])
def test_each_rival_keeps_to_the_pattern(prune):
    assert np.count_nonzero(prune(W, H, 0.75)) == 40
    assert (np.count_nonzero(prune(W, H, None).reshape(4, 4, 10), axis=1) == 2).all()


def test_sparsegpt_refits_the_later_inputs_after_each_removal(monkeypatch):
    monkeypatch.setattr(rivals, "_BLOCK", 8)
    found, V = rivals.sparsegpt(W, H, None), W.copy()
    for i, j in zip(*np.nonzero(found == 0), strict=True):
        V[i + 1 :, j] += np.linalg.lstsq(X[:, i + 1 :], X[:, i] * V[i, j])[0]
        V[i, j] = 0
    close(found, V)


def test_the_forward_pass_is_that_of_a_transformer():
    rng, row = np.random.default_rng(1), np.array([3, 1, 4, 1, 5])
    sizes = dict(zip(gpt2.LAYERS, [(128, 384), (128, 128), (128, 32), (32, 128)], strict=True))
    sizes |= {"ln_1": (128,), "ln_2": (128,), "ln_f": (128,), "wte": (7, 128), "wpe": (5, 128)}
    w = {
        f"{name}.{part}": np.float32(rng.normal(size=shape) / 4)
        for name, size in sizes.items()
        for part, shape in (("weight", size), ("bias", size[-1:]))
    }

    def layer(name, x):
        if name.startswith("ln"):
            return (x - x.mean()) / np.sqrt(x.var() + 1e-5) * w[f"{name}.weight"] + w[
                f"{name}.bias"
            ]
        return x @ w[f"{name}.weight"] + w[f"{name}.bias"]

    past, losses = [], []
    for place in range(4):  # One token at a time, so that it cannot see a later one.
        x = w["wte.weight"][row[place]] + w["wpe.weight"][place]
        past.append(layer("attn.c_attn", layer("ln_1", x)).reshape(3, 2, 64))
        query, keys, values = past[-1][0], np.array(past)[:, 1], np.array(past)[:, 2]
        shares = softmax((keys * query).sum(-1) / 8, 0)
        x = x + layer("attn.c_proj", (shares[..., None] * values).sum(0).ravel())
        h = layer("mlp.c_fc", layer("ln_2", x))
        x = x + layer(
            "mlp.c_proj", h / 2 * (1 + np.tanh((2 / np.pi) ** 0.5 * (h + 0.044715 * h**3)))
        )
        losses.append(-log_softmax(w["wte.weight"] @ layer("ln_f", x))[row[place + 1]])
    close(gpt2.perplexity(w | {"blocks": [w]}, row[None]), np.exp(np.mean(losses)), 1e-4)


def test_text_that_cannot_serve_is_refused(tmp_path):
    (tmp_path / "latin").write_bytes(b"caf\xe9")
    for name in "latin", "missing":
        with pytest.raises(SystemExit, match="--text must name a file of UTF-8"):
            distilgpt2.read(tmp_path / name)
    for tokens in [], list(range(100)) * 99:
        with pytest.raises(SystemExit, match="name a longer file"):
            distilgpt2.parted(tokens, 2, 2)
    seen, held_out = distilgpt2.parted(list(range(3000)), 3, 2)
    assert (len(seen), len(held_out), len(np.intersect1d(seen, held_out))) == (3, 2, 0)

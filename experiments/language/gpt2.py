"""GPT-2's forward pass (Radford et al., 2019), with weights from the Hugging Face hub."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

MODEL = "distilbert/distilgpt2"
LAYERS = "attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj"
"""The linear layers of a block. Each weight has a row for each input."""
_HEAD_WIDTH = 64

Weights = dict[str, Any]


def download() -> tuple[Weights, Any]:
    """The weights, in which "blocks" is a list, and the tokenizer."""
    try:
        from huggingface_hub import hf_hub_download
        from safetensors.numpy import load_file
        from tokenizers import Tokenizer
    except ImportError as error:
        raise SystemExit(f"{error}; run pip install -e '.[language]' first.") from None
    print(
        f"Fetching {MODEL} (350 MB) from the Hugging Face hub, unless its cache has it.", flush=True
    )
    stored = load_file(hf_hub_download(MODEL, "model.safetensors"))
    weights: Weights = {name.removeprefix("transformer."): a for name, a in stored.items()}
    numbers = sorted({int(name.split(".")[1]) for name in weights if name.startswith("h.")})
    weights["blocks"] = [
        {
            name.split(".", 2)[2]: weights.pop(name)
            for name in list(weights)
            if name.startswith(f"h.{i}.")
        }
        for i in numbers
    ]
    return weights, Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()


def second_moments(weights: Weights, tokens: np.ndarray) -> Iterator[dict[str, np.ndarray]]:
    """For each block: the mean of x x^T over the inputs x of each of its linear layers."""
    states = [_embedded(weights, row) for row in tokens]
    for block in jax.device_put(weights["blocks"]):
        totals = dict.fromkeys(LAYERS, 0.0)
        for i, state in enumerate(states):
            states[i], inputs = _block(block, state)
            totals = {name: totals[name] + x.T @ x for name, x in inputs.items()}
        yield {name: np.asarray(total) / tokens.size for name, total in totals.items()}


def perplexity(weights: Weights, tokens: np.ndarray) -> float:
    weights, losses = jax.device_put(weights), []
    for row in tokens:
        state = _embedded(weights, row)
        for block in weights["blocks"]:
            state = _block(block, state)[0]
        logits = _normalised(weights, "ln_f", state[:-1]) @ weights["wte.weight"].T
        losses.append(-jax.nn.log_softmax(logits)[np.arange(len(logits)), row[1:]].mean())
    return float(np.exp(np.mean(losses)))


def _embedded(weights: Weights, row: np.ndarray) -> jax.Array:
    return jnp.asarray(weights["wte.weight"][row] + weights["wpe.weight"][: len(row)])


def _normalised(weights: Weights, name: str, x: jax.Array) -> jax.Array:
    x = (x - x.mean(1, keepdims=True)) / jnp.sqrt(x.var(1, keepdims=True) + 1e-5)
    return x * weights[f"{name}.weight"][None] + weights[f"{name}.bias"][None]


@jax.jit
def _block(block: Weights, state: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
    inputs = {}

    def linear(name: str, x: jax.Array) -> jax.Array:
        inputs[name] = x
        return x @ block[f"{name}.weight"] + block[f"{name}.bias"][None]

    heads = linear("attn.c_attn", _normalised(block, "ln_1", state))
    query, key, value = heads.reshape(len(state), 3, -1, _HEAD_WIDTH).swapaxes(0, 1)
    attended = jax.nn.dot_product_attention(query, key, value, is_causal=True)
    state += linear("attn.c_proj", attended.reshape(state.shape))
    hidden = jax.nn.gelu(linear("mlp.c_fc", _normalised(block, "ln_2", state)))
    return state + linear("mlp.c_proj", hidden), inputs

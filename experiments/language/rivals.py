"""Other ways to prune a trained layer at one go, each written from its paper.

W has a row for each input, and H holds the second moments of the inputs. A `share` of the weights
is set to zero. If it is None, two of every four along the inputs are.
"""

import numpy as np
import scipy.linalg

_BLOCK = 128


def magnitude(W: np.ndarray, H: np.ndarray, share: float | None) -> np.ndarray:
    """Han et al. (2015), without training again."""
    return W * _kept(abs(W), share)


def wanda(W: np.ndarray, H: np.ndarray, share: float | None) -> np.ndarray:
    """Sun et al. (2024): each output keeps its largest weights times the norms of their inputs."""
    scores = abs(W) * H.diagonal()[:, None] ** 0.5
    return W * (_kept(scores, None) if share is None else _largest(scores, share))


def sparsegpt(W: np.ndarray, H: np.ndarray, share: float | None) -> np.ndarray:
    """Frantar and Alistarh (2023): the later inputs make up for each weight that is removed."""
    upper = scipy.linalg.cholesky(np.linalg.inv(H.astype(float))).astype(W.dtype)
    V, pivots = W.copy(), upper.diagonal()[:, None]
    chosen_at_once = 4 if share is None else _BLOCK
    for start in range(0, len(V), _BLOCK):
        end = min(start + _BLOCK, len(V))
        errors = np.zeros_like(V[start:end])
        for i in range(start, end):
            if i % chosen_at_once == 0:
                ahead = slice(i, i + chosen_at_once)
                kept = _kept(abs(V[ahead] / pivots[ahead]), share)
            removed = np.where(kept[i % chosen_at_once], 0, V[i])
            errors[i - start], V[i] = removed / pivots[i], V[i] - removed
            V[i + 1 : end] -= np.outer(upper[i, i + 1 : end], errors[i - start])
        V[end:] -= upper[start:end, end:].T @ errors
    return V


def admm(W: np.ndarray, H: np.ndarray, share: float | None) -> np.ndarray:
    """After Meng et al. (2024) and Boža (2024): the hard cut, a rising coupling, and a refit."""
    norms = H.diagonal().astype(float)[:, None] ** 0.5
    unit = H / norms / norms.T
    (values, vectors), pull = np.linalg.eigh(unit), unit @ (W * norms)
    z, multiplier = np.zeros((2, *W.shape))
    for coupling in np.geomspace(0.03, 3, 100):
        x = vectors @ (
            vectors.T @ (pull + coupling * z - multiplier) / (values + coupling)[:, None]
        )
        z = x + multiplier / coupling
        z *= _kept(abs(z), share)
        multiplier += coupling * (x - z)
    for j, rows in enumerate(z.T != 0):
        z[rows, j] = np.linalg.solve(unit[np.ix_(rows, rows)], pull[rows, j])
    return (z / norms).astype(W.dtype)


def _kept(scores: np.ndarray, share: float | None) -> np.ndarray:
    if share is not None:
        return _largest(scores.reshape(-1, 1), share).reshape(scores.shape)
    fours = scores.reshape(-1, 4, scores.shape[1]).swapaxes(0, 1)
    return _largest(fours, 0.5).swapaxes(0, 1).reshape(scores.shape)


def _largest(scores: np.ndarray, share: float) -> np.ndarray:
    """Marks what is left along the first axis when the smallest `share` goes."""
    count, marks = round(share * len(scores)), np.ones(scores.shape, bool)
    np.put_along_axis(marks, np.argpartition(scores, count, 0)[:count], False, 0)
    return marks

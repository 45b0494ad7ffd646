"""The properties of a monotone Lipschitz-gradient (MoL-Grad) denoiser (Fact 5 of the paper)."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxprox.checks.findings import Finding, Report
from jaxprox.checks.survey import Survey

_Operator = Callable[[Array], Array]
_Shape = int | tuple[int, ...]


def mol_grad(
    key: Array, operator: _Operator, shape: _Shape, *, scale: float = 1.0, n_samples: int = 768
) -> Report:
    """Is `operator` the gradient of a convex function, with a slope of at most some 1 / beta?

    The paper calls such an operator a monotone Lipschitz-gradient (MoL-Grad) denoiser.

    This runs every check of this module on one search. The others take the same arguments.

    Args:
        key: A random key.
        operator: A JAX function from real arrays of `shape` to the same.
        shape: The shape of one input, or its length.
        scale: The size of typical entries. The search covers 0.001 to 100 times this.
        n_samples: The number of segments searched. The search, with its dense Jacobians, must fit
            in memory: at the default, an input of 240 entries takes 4 GiB.

    Examples:
        >>> key = jax.random.key(0)
        >>> print(round(jp.checks.mol_grad(key, lambda x: jp.firm(x, 1.0, 2.0), 2).beta, 2))
        0.5
        >>> print(jp.checks.mol_grad(key, lambda x: jp.hard(x, 1.0), 2).passed)
        False
    """
    survey = Survey(key, operator, shape, scale, n_samples)
    checks = _symmetric, _semidefinite, _continuous, _lipschitz, _monotone, _cyclic
    findings = (_run(check, survey) for check in checks)
    return Report({finding.name: finding for finding in findings})


def symmetric_jacobian(
    key: Array, operator: _Operator, shape: _Shape, *, scale: float = 1.0, n_samples: int = 768
) -> Finding:
    """The value is the largest `|J - J^T| / |J|`, by autodiff. The witness is one point."""
    return _run(_symmetric, Survey(key, operator, shape, scale, n_samples))


def positive_semidefinite_jacobian(
    key: Array, operator: _Operator, shape: _Shape, *, scale: float = 1.0, n_samples: int = 768
) -> Finding:
    """The value is the least eigenvalue of `(J + J^T) / 2`. The witness is one point."""
    return _run(_semidefinite, Survey(key, operator, shape, scale, n_samples))


def continuous(
    key: Array, operator: _Operator, shape: _Shape, *, scale: float = 1.0, n_samples: int = 768
) -> Finding:
    """The value is the size of the largest jump. The witness is a point on either side of it.

    A ramp narrower than about a hundred roundings looks like a jump.
    """
    return _run(_continuous, Survey(key, operator, shape, scale, n_samples))


def lipschitz(
    key: Array, operator: _Operator, shape: _Shape, *, scale: float = 1.0, n_samples: int = 768
) -> Finding:
    """The value is the largest slope found, so a lower bound on the constant, or inf at a jump.

    The witness is the point of that Jacobian, or the two points of that slope or jump.
    """
    return _run(_lipschitz, Survey(key, operator, shape, scale, n_samples))


def monotone(
    key: Array, operator: _Operator, shape: _Shape, *, scale: float = 1.0, n_samples: int = 768
) -> Finding:
    """The value is `<a - b, T(a) - T(b)>` at the worst pair, which is the witness."""
    return _run(_monotone, Survey(key, operator, shape, scale, n_samples))


def cyclically_monotone(
    key: Array, operator: _Operator, shape: _Shape, *, scale: float = 1.0, n_samples: int = 768
) -> Finding:
    """The value is the sum of `<x[i + 1] - x[i], T(x[i])>` around the worst cycle, the witness.

    It is never positive for a selection of a prox (Remark 1 of the paper).
    """
    return _run(_cyclic, Survey(key, operator, shape, scale, n_samples))


def _run(check: Callable[[Survey], Finding], survey: Survey) -> Finding:
    with np.errstate(all="ignore"):
        return check(survey)


def _worst(name: str, s: Survey, excess: np.ndarray, values: np.ndarray, at: np.ndarray) -> Finding:
    """The finding where `excess` is largest. It fails if that is above zero, or NaN."""
    i = np.unravel_index(np.argmax(excess), excess.shape)
    return Finding(name, bool(excess[i] <= 0), float(values[i]), s.witness(at[i]))


def _norm(a: np.ndarray) -> np.ndarray:
    return np.linalg.norm(a, axis=-1)


def _jacobian_sizes(jacobians: np.ndarray) -> np.ndarray:
    return np.maximum(np.linalg.norm(jacobians, axis=(1, 2)), np.finfo(float).tiny)


def _symmetric(s: Survey) -> Finding:
    points, jacobians = s.jacobians
    skew = np.linalg.norm(jacobians - jacobians.mT, axis=(1, 2)) / _jacobian_sizes(jacobians)
    return _worst("symmetric_jacobian", s, skew - 8 * s.eps**0.5, skew, points)


def _semidefinite(s: Survey) -> Finding:
    points, jacobians = s.jacobians
    least = np.linalg.eigvalsh(np.nan_to_num(jacobians / 2 + jacobians.mT / 2))[:, 0]
    excess = -least - 8 * s.eps**0.5 * _jacobian_sizes(jacobians)
    return _worst("positive_semidefinite_jacobian", s, excess, least, points)


def _differences(s: Survey) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each segment: its extent, the operator's change, and the rounding in that change."""
    ends, values = s.segments
    noise = 32 * s.eps * (_norm(values).sum(-1) + _norm(ends).sum(-1))
    return ends[:, :, 1] - ends[:, :, 0], values[:, :, 1] - values[:, :, 0], noise


def _continuous(s: Survey) -> Finding:
    _, change, noise = _differences(s)
    last, before = _norm(change[-1]), _norm(change[-2])
    # A slope's change falls with the segment's length. A jump's does not.
    jump = np.where((last <= 0.9 * before) | (last <= 16 * noise[-1]), 0, last)
    return _worst("continuous", s, jump, jump, s.segments.ends[-1])


def _lipschitz(s: Survey) -> Finding:
    jump = _continuous(s)
    if not jump:
        return Finding("lipschitz", False, np.inf, jump.witness)
    points, jacobians = s.jacobians
    slopes = np.linalg.norm(np.where(np.isfinite(jacobians), jacobians, 0), 2, axis=(1, 2))
    # Secants too, since a custom derivative may understate. Only those that rounding cannot spoil.
    extent, change, noise = _differences(s)
    trusted = _norm(extent) > noise / s.eps**0.5 / 8
    secants = np.where(trusted, (_norm(change) - noise) / _norm(extent), 0)
    if secants.max() > 1.01 * slopes.max():
        ends = s.segments.ends[np.unravel_index(secants.argmax(), secants.shape)]
        return Finding("lipschitz", True, float(secants.max()), s.witness(ends))
    return Finding("lipschitz", True, float(slopes.max()), s.witness(points[slopes.argmax()]))


def _steepness(s: Survey) -> float:
    """How much the operator may magnify its own rounding errors."""
    extent, change, _ = _differences(s)
    slopes = np.nan_to_num(_norm(change) / _norm(extent))[: len(extent) // 2]
    return float(np.clip(slopes.max(), 1, s.eps**-0.5 / 64))


def _monotone(s: Survey) -> Finding:
    extent, change, noise = _differences(s)
    product = (extent * change).sum(-1)
    excess = -product - _steepness(s) * noise * _norm(extent)
    return _worst("monotone", s, excess, product, s.segments.ends)


def _cyclic(s: Survey) -> Finding:
    """Polygons in random planes and in the planes in which the Jacobians turn most, both ways."""
    pair = _monotone(s)
    if not pair:
        return Finding("cyclically_monotone", False, -pair.value, pair.witness)
    points, jacobians = s.jacobians
    skew = np.nan_to_num(jacobians - jacobians.mT)
    turning = np.argsort(-np.linalg.norm(skew, axis=(1, 2)))[:16]
    planes = np.linalg.svd(skew[turning])[2][:, [0, min(1, s.n - 1)]]
    anywhere = s.rng.choice(len(points), 16)
    planes = np.concatenate([planes, s.rng.normal(size=(16, 2, s.n)) / s.n**0.5])
    centres = points[np.concatenate([turning, anywhere])]

    angles = np.linspace(0, 2 * np.pi, 256, endpoint=False)
    circles = np.stack([np.cos(angles), np.sin(angles)], -1) @ planes
    radii = np.array([1, 0.1, 0.01])[:, None] * _norm(centres)[None]
    cycles = s.rounded(centres[None, :, None] + radii[:, :, None, None] * circles[None])
    values = s.evaluate(cycles)
    cycles, values = (np.concatenate([a, a[:, :, ::-1]]) for a in (cycles, values))
    edges = np.roll(cycles, -1, axis=2) - cycles
    work = (edges * values).sum((-1, -2))
    noise = 32 * s.eps * _steepness(s) * (_norm(edges) * (_norm(values) + _norm(cycles))).sum(-1)
    return _worst("cyclically_monotone", s, work - noise, work, cycles)

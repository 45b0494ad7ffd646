"""Test images, and the ways in which they are measured."""

import jax.numpy as jnp
import numpy as np
import pywt
from jax import Array
from jax.typing import ArrayLike

# The head phantom of Shepp and Logan (1974), with the contrasts of Toft (1996). Each ellipse has an
# intensity, two half axes, a centre, and an angle in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def phantom(side: int) -> np.ndarray:
    axis = np.linspace(-1, 1, side)
    points, image = axis[None] - 1j * axis[:, None], np.zeros((side, side), np.float32)
    for intensity, a, b, x, y, angle in _ELLIPSES:
        turned = (points - complex(x, y)) * np.exp(-1j * np.radians(angle))
        image += intensity * ((turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1)
    return image


def photograph(side: int) -> np.ndarray:
    """PyWavelets' camera operator, averaged down to a side that divides 512."""
    return pywt.data.camera().reshape(side, -1, side, 512 // side).mean((1, 3), np.float32) / 255


def haar(x: Array) -> list[Array]:
    """Three levels of the Haar wavelet: the coarse image, then the details from fine to coarse."""
    details = []
    for _ in range(3):
        a, b, c, d = x[::2, ::2], x[::2, 1::2], x[1::2, ::2], x[1::2, 1::2]
        details += [(a - b + c - d) / 2, (a + b - c - d) / 2, (a - b - c + d) / 2]
        x = (a + b + c + d) / 2
    return [x, *details]


def inverse_haar(parts: list[Array]) -> Array:
    x = parts[0]
    for i in 7, 4, 1:
        h, v, d = parts[i : i + 3]
        rows = (x + h + v + d, x - h + v - d), (x + h - v - d, x - h - v + d)
        x = jnp.stack([jnp.stack(pair, -1) for pair in rows], 1).reshape(2 * len(x), -1) / 2
    return x


def cosine_atoms() -> np.ndarray:
    """256 waves on 8 x 8 pixels, as columns of unit length (Elad and Aharon, 2006)."""
    waves = np.cos(np.outer(np.arange(8), np.arange(16)) * np.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves).astype(np.float32)


def radial_lines(side: int, count: int) -> np.ndarray:
    """A mask of the spectrum, in the order of `fft2`, that is the same at f and at -f."""
    angles, along = np.pi * np.arange(count) / count, np.arange(1 - side // 2, side // 2)
    directions = np.stack([np.sin(angles), np.cos(angles)])
    directions /= np.abs(directions).max(0)
    rows, columns = np.rint(directions[:, :, None] * along).astype(int)
    mask = np.zeros((side, side), np.float32)
    mask[rows, columns] = 1
    return mask


def gaussian_blur(side: int, width: float) -> np.ndarray:
    """The gain at each frequency of a blur that wraps around."""
    gain = np.exp(-2 * (np.pi * width * np.fft.fftfreq(side)) ** 2)
    return np.outer(gain, gain).astype(np.float32)


def filtered(gains: ArrayLike, image: Array | np.ndarray) -> Array:
    """The image with each frequency scaled. With a mask, it holds just what those samples do."""
    half = jnp.asarray(gains)[:, : image.shape[1] // 2 + 1]
    spectrum = jnp.fft.rfft2(image)
    return jnp.fft.irfft2(half.astype(spectrum.dtype) * spectrum, image.shape)


def psnr(estimate: ArrayLike, image: np.ndarray) -> np.ndarray:
    """In dB, for images between 0 and 1, over the last two axes."""
    return -10 * np.log10(np.mean((np.asarray(estimate) - image) ** 2, (-2, -1)))

"""Estimates how far the second date's content lies off the first's, by phase correlation on sampled windows.

The windows' correlations are summed, so that a scene where most has changed still shows what little has not.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from cdedge.raster.sampling import Window

_SMALLEST_WINDOW = 48
_HALVED_FROM = 8  # windows: with so many, half the resolution tells as much for a quarter of the time
# In standard deviations of a correlation surface:
_FAINT_PEAK, _CLEAR_PEAK, _CERTAIN_PEAK = 4.5, 6.0, 8.5
_AGREEMENT = 6.0  # pixels: hills and leaning trees move parts of a well-aligned scene by a few


class Estimate(NamedTuple):
    """In the windows' pixels."""

    shift: np.ndarray | None  # columns and rows; None where no one shift fits
    spread: float = 0.0  # where parts of the scene clearly lie off by different amounts: how far, typically


@lru_cache(maxsize=4)
def _weights(shape: tuple[int, int], step: int) -> tuple[np.ndarray, np.ndarray]:
    """A taper that spares most of a window, and a weight for each frequency."""
    rows, columns = (np.sin(np.pi / 2 * np.minimum(1, np.bartlett(length) * 2.5)) ** 2 for length in shape)
    down, across = (np.fft.fftfreq(cv2.getOptimalDFTSize(length), step) for length in shape)
    # The finest detail is noise and compression blocks, which would match at no shift.
    weights = np.exp(-(down[:, None] ** 2 + across**2) / (2 * 0.15**2))
    return np.outer(rows, columns).astype(np.float32), weights.astype(np.float32)


def _surface(window: Window, step: int) -> np.ndarray | None:
    """The correlation at each `step`th shift, with a deviation of 1."""
    height, width = (length // step for length in window.dates[0].shape[1:])

    def reduced(image: np.ndarray) -> np.ndarray:
        return cv2.resize(image[: height * step, : width * step], (width, height), interpolation=cv2.INTER_AREA)

    taper, weights = _weights((height, width), step)
    if window.valid is not None:  # a sharp edge in one place on both dates would match at no shift
        inner = cv2.erode(reduced(window.valid.astype(np.float32)), np.ones((13, 13), np.uint8))
        taper = taper * cv2.blur(inner, (11, 11))
    if not taper.any():
        return None
    spectra = []
    for bands in window.dates:
        grey = reduced((bands if window.valid is None else np.where(window.valid, bands, 0)).sum(0, dtype=np.float32))
        padded = np.zeros(weights.shape, np.float32)
        padded[:height, :width] = (grey - (grey * taper).sum() / taper.sum()) * taper
        spectra.append(cv2.dft(padded, flags=cv2.DFT_COMPLEX_OUTPUT).view(np.complex64)[..., 0])
    cross = spectra[1] * spectra[0].conj()
    cross *= weights / (np.abs(cross) + np.float32(1e-20))
    surface = cv2.idft(cross[..., None].view(np.float32), flags=cv2.DFT_REAL_OUTPUT)
    deviation = surface.std()
    return surface / deviation if deviation > 0 else None


def _peak(surface: np.ndarray) -> np.ndarray:
    """Columns and rows, to a part of a pixel, and the height."""
    peak = np.unravel_index(surface.argmax(), surface.shape)
    shift = []
    for line, at in ((surface[peak[0]], peak[1]), (surface[:, peak[1]], peak[0])):
        before, top, after = line.take([at - 1, at, at + 1], mode="wrap")
        vertex = at + (before - after) / (2 * (before - 2 * top + after) - 1e-12)
        shift.append((vertex + len(line) / 2) % len(line) - len(line) / 2)
    return np.array([*shift, surface[peak]])


def measure_shift(windows: Sequence[Window]) -> Estimate:
    if not windows or min(windows[0].dates[0].shape[1:]) < _SMALLEST_WINDOW:
        return Estimate(None)
    step = 2 if len(windows) >= _HALVED_FROM else 1
    with np.errstate(over="ignore", invalid="ignore"):  # untagged nodata may be the largest float
        surfaces = [surface for window in windows if (surface := _surface(window, step)) is not None]
    if not surfaces:
        return Estimate(None)
    total = np.sum(surfaces, 0)
    peaks = np.array([_peak(surface) for surface in (total / total.std(), *surfaces)])
    shifts, heights = peaks[:, :2] * step - np.mean([window.bias for window in windows], 0), peaks[:, 2]
    votes = shifts[1:][heights[1:] > _CERTAIN_PEAK]
    if len(votes) >= 3 and (np.linalg.norm(votes - shifts[0], axis=1) <= _AGREEMENT).mean() < 0.6:
        return Estimate(None, float(np.median(np.linalg.norm(votes, axis=1))))
    if heights[0] < _CLEAR_PEAK:
        return Estimate(None)
    # The summed peak is the commonest shift. Where they scatter, their mean leaves the least error.
    is_near = (np.linalg.norm(shifts[1:] - shifts[0], axis=1) <= _AGREEMENT) & (heights[1:] > _FAINT_PEAK)
    return Estimate(shifts[1:][is_near].mean(0) if is_near.sum() >= 3 else shifts[0])

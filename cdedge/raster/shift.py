"""Estimates how far the second date's content lies off the first's, by phase correlation on sampled windows."""

import numpy as np

from cdedge.inference.tiling import spread
from cdedge.raster.reader import SceneReader, luminance

_WINDOW, _SMALLEST_WINDOW = 256, 64
_GRID = 4
_CLEAR_PEAK = 6.0  # standard deviations above the rest of the correlation surface
_AGREEMENT = 2.0  # pixels


def window_shift(pre: np.ndarray, post: np.ndarray) -> np.ndarray | None:
    """Columns and rows by which `post` lies off `pre` (grey, H x W); None where they show nothing in common."""
    height, width = pre.shape
    taper = np.outer(np.hanning(height), np.hanning(width)).astype(np.float32)
    first, second = (np.fft.rfft2((image - image.mean()) * taper) for image in (pre, post))
    cross = second * first.conj()
    # The finest detail is noise and compression blocks, which would match at no shift.
    frequency = np.fft.fftfreq(height)[:, None] ** 2 + np.fft.rfftfreq(width) ** 2
    surface = np.fft.irfft2(cross / (np.abs(cross) + 1e-6) * np.exp(-frequency / (2 * 0.15**2)), pre.shape)
    peak = np.unravel_index(surface.argmax(), surface.shape)
    if not surface[peak] > _CLEAR_PEAK * surface.std():
        return None
    shift = []
    for line, at in ((surface[peak[0]], peak[1]), (surface[:, peak[1]], peak[0])):
        before, top, after = line.take([at - 1, at, at + 1], mode="wrap")
        vertex = at + (before - after) / (2 * (before - 2 * top + after) - 1e-12)
        shift.append((vertex + len(line) / 2) % len(line) - len(line) / 2)
    return np.array(shift)


def estimate_shift(reader: SceneReader) -> tuple[float, float] | None:
    """Columns and rows of the output grid; None where the windows do not agree on one shift."""
    scale = reader.scene.scale
    # On the coarser grid, a window covers more ground.
    on_work = scale.zoom < 1
    shape = scale.work_shape if on_work else reader.scene.grid.shape
    if min(shape) < _SMALLEST_WINDOW:
        return None
    # Small scenes get smaller windows rather than a single vote.
    boxes = spread(shape, min(_WINDOW, max(_SMALLEST_WINDOW, max(shape) // 2)), _GRID)
    found = []
    for box in boxes:
        pre, post, valid = reader.read_work(box) if on_work else reader.read_output(box)
        if valid is None or valid.mean() > 0.99:  # a nodata border lies in one place on both dates
            found.append(window_shift(luminance(pre), luminance(post)))
    shifts = np.array([shift for shift in found if shift is not None]).reshape(-1, 2)
    if not len(shifts):
        return None
    agreeing = np.linalg.norm(shifts[:, None] - shifts, axis=2) <= _AGREEMENT
    votes = shifts[agreeing[agreeing.sum(1).argmax()]]
    if len(votes) < min(2, len(found)) or 2 * len(votes) < len(shifts):
        return None
    columns, rows = np.median(votes, axis=0)
    if on_work:
        columns, rows = columns * scale.work_to_output.a, rows * scale.work_to_output.e
    return float(columns), float(rows)

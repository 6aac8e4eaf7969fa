"""Turns a place in an example into one training crop."""

import io
import math

import numpy as np
from PIL import Image, ImageEnhance

from cdedge.inference.tiling import Box
from cdedge_models.training.data import Example

_ZOOM_RANGE = (0.8, 1.15)
_MAX_SHIFT = 3.0  # pixels of misregistration
_CHANCE_OF = {"shift": 0.4, "recolour": 0.6, "jpeg": 0.08, "coarsen": 0.06, "grey": 0.07, "same date": 0.03}


def make_crop(
    example: Example, cell: Box, size: int, swap_dates: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A crop near `cell`: two uint8 size x size x 3 images and a soft uint8 label."""

    def happens(event: str) -> bool:
        return bool(rng.random() < _CHANCE_OF[event])

    side = size / (example.zoom * math.exp(rng.uniform(*np.log(_ZOOM_RANGE))))
    centre = rng.uniform((cell.top, cell.left), (cell.bottom, cell.right))
    corner = np.clip(centre - side / 2, 0, np.maximum(np.subtract(example.label.shape, side), 0))
    # Labels follow the second date, so it is the first that moves.
    shift = rng.uniform(-_MAX_SHIFT, _MAX_SHIFT, 2) * side / size if happens("shift") else 0

    same_date, grey = happens("same date"), happens("grey")
    # The sharper, slower filter matters only where the image is much enlarged.
    resampling = Image.Resampling.LANCZOS if example.zoom > 1.5 else Image.Resampling.BICUBIC
    dates = [
        _cut(example.post if same_date else example.pre, corner + shift, side, size, resampling),
        _cut(example.post, corner, side, size, resampling),
    ]
    label = np.asarray(_cut(example.label, corner, side, size, Image.Resampling.BILINEAR))
    for index, image in enumerate(dates):
        if same_date or happens("recolour"):
            image = _recolour(image, rng)
        if grey:
            image = image.convert("L").convert("RGB")
        if happens("coarsen"):
            image = image.resize((int(size / rng.uniform(1.5, 3)),) * 2).resize(image.size)
        dates[index] = _recompress(image, int(rng.integers(45, 85))) if happens("jpeg") else image
    if swap_dates and rng.random() < 0.5:
        dates.reverse()

    turns, step = int(rng.integers(4)), int(rng.choice((1, -1)))
    arrays = (*map(np.asarray, dates), np.zeros_like(label) if same_date else label)
    pre, post, label = (np.rot90(array[::step], turns) for array in arrays)
    return pre, post, label


def _cut(pixels: np.ndarray, corner: np.ndarray, side: float, size: int, resampling: Image.Resampling) -> Image.Image:
    """The square at a fractional `corner`, resized. Beyond the image's edge, the image is mirrored."""
    start = np.floor(corner).astype(int) - 3
    extent = math.ceil(side) + 7
    wanted = Box(start[0], start[1], start[0] + extent, start[1] + extent)
    held = wanted.intersect(Box(0, 0, *pixels.shape[:2]))
    patch = pixels[held.slices()]
    if held != wanted:
        rows = (held.top - wanted.top, wanted.bottom - held.bottom)
        columns = (held.left - wanted.left, wanted.right - held.right)
        patch = np.pad(patch, (rows, columns, (0, 0))[: patch.ndim], mode="symmetric")
    top, left = corner - start
    return Image.fromarray(patch).resize((size, size), resampling, box=(left, top, left + side, top + side))


def _recolour(image: Image.Image, rng: np.random.Generator) -> Image.Image:
    """Another exposure, tone curve, colour cast and saturation."""
    gains = math.exp(rng.normal(0, 0.16)) * np.exp(rng.normal(0, 0.1, (3, 1)))
    curves = gains * np.linspace(0, 1, 256) ** math.exp(rng.normal(0, 0.18))
    image = image.point(np.clip(curves * 255 + 0.5, 0, 255).astype(np.uint8).ravel().tolist())
    return ImageEnhance.Color(image).enhance(rng.uniform(0.4, 1.4)) if rng.random() < 0.25 else image


def _recompress(image: Image.Image, quality: int) -> Image.Image:
    buffer = io.BytesIO()
    image.save(buffer, "JPEG", quality=quality)
    return Image.open(buffer)

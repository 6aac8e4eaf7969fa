"""Reads a date onto a grid other than its own, in bounded memory."""

import math
from collections.abc import Callable

import numpy as np
from affine import Affine
from rasterio.crs import CRS
from rasterio.enums import Resampling
from rasterio.warp import reproject

from cdedge.inference.tiling import Box
from cdedge.raster.decoding import Pixels
from cdedge.raster.grid import Points, apply, fit_affine, lattice

_MAX_ERROR = 0.1  # source pixels by which an affine map may miss the true one
_MAX_SOURCE_PIXELS = 2304**2
_SMALLEST_PIECE = 8
# GDAL wants geography even between two pixel grids; any serves that is not close to the identity.
_ANY_CRS, _ANY_PLACE = CRS.from_epsg(3857), Affine(2, 0, 1000, 0, -2, 1000)

Read = Callable[[Box], Pixels]


def empty(shape: tuple[int, int]) -> Pixels:
    return Pixels(np.zeros((*shape, 3), np.uint8), np.zeros(shape, bool))


def _paste(whole: Pixels, at: tuple[slice, slice], piece: Pixels) -> None:
    assert whole.valid is not None
    whole.values[at] = piece.values
    whole.valid[at] = True if piece.valid is None else piece.valid


def read_mapped(read: Read, extent: Box, to_source: Callable[[Points], Points], box: Box) -> Pixels:
    """The pixels of `box` on a target grid. `read` gives source pixels inside `extent`.

    The box is halved until the map is affine within it and the source pixels that it needs are few enough.
    """
    points = lattice(box, 3)
    sources = to_source(points)
    if not np.isfinite(sources).all():
        return empty(box.shape)
    mapping, error = fit_affine(points - (box.left, box.top), sources)
    steps = math.hypot(mapping.a, mapping.d), math.hypot(mapping.b, mapping.e)
    (left, top), (right, bottom) = np.rint(sources.min(0)), np.rint(sources.max(0))
    covered = Box(int(top), int(left), int(bottom), int(right))
    is_exact = error < 0.01 and _moves_whole_pixels(mapping, box.shape)
    wanted = covered if is_exact else covered.grow(math.ceil(2 * max(*steps, 1)) + 2)
    held = wanted.intersect(extent)
    if 0 in held.shape:
        return empty(box.shape)

    if (error > _MAX_ERROR or math.prod(held.shape) > _MAX_SOURCE_PIXELS) and max(box.shape) > _SMALLEST_PIECE:
        whole = empty(box.shape)
        for half in _halves(box):
            _paste(whole, half.slices(box), read_mapped(read, extent, to_source, half))
    elif is_exact:
        whole = read(held)
        if held != wanted:
            piece, whole = whole, empty(wanted.shape)
            _paste(whole, held.slices(wanted), piece)
        whole = Pixels(_turn(whole.values, mapping), None if whole.valid is None else _turn(whole.valid, mapping))
    else:
        whole = _resample(read(held), Affine.translation(-held.left, -held.top) * mapping, steps, box.shape)
    return whole if whole.valid is None or not whole.valid.all() else Pixels(whole.values, None)


def _moves_whole_pixels(mapping: Affine, shape: tuple[int, int]) -> bool:
    """Whole-pixel shifts, flips and quarter turns move pixels without changing them."""
    whole = Affine(*np.rint(mapping[:6]))
    corners = lattice(Box(0, 0, *shape), 2)
    is_turn = abs(whole.determinant) == 1 and abs(whole.a) + abs(whole.b) + abs(whole.d) + abs(whole.e) == 2
    return bool(is_turn and np.abs(apply(whole, corners) - apply(mapping, corners)).max() < 0.01)


def _halves(box: Box) -> tuple[Box, Box]:
    if box.shape[0] >= box.shape[1]:
        middle = (box.top + box.bottom) // 2
        return box._replace(bottom=middle), box._replace(top=middle)
    middle = (box.left + box.right) // 2
    return box._replace(right=middle), box._replace(left=middle)


def _turn(array: np.ndarray, mapping: Affine) -> np.ndarray:
    if abs(mapping.a) < 0.5:
        array = array.swapaxes(0, 1)
    return np.ascontiguousarray(array[:: round(mapping.b + mapping.e), :: round(mapping.a + mapping.d)])


def _resample(source: Pixels, mapping: Affine, steps: tuple[float, float], shape: tuple[int, int]) -> Pixels:
    """`mapping` goes from target to source pixels. Nodata never bleeds into valid pixels."""
    corners = apply(mapping, lattice(Box(0, 0, *shape), 2))
    is_inside = corners.min() > -0.01 and (corners.max(0) < np.add(source.values.shape[1::-1], 0.01)).all()
    bands = source.values.transpose(2, 0, 1)
    needs_alpha = source.valid is not None or not is_inside  # GDAL is several times faster without
    if needs_alpha:
        valid = np.ones(bands.shape[1:], bool) if source.valid is None else source.valid
        bands = np.concatenate([bands, valid[None] * np.uint8(255)])
    target = np.zeros((len(bands), *shape), np.uint8)
    reproject(
        np.ascontiguousarray(bands),
        target,
        src_transform=_ANY_PLACE,
        dst_transform=_ANY_PLACE * mapping,
        src_crs=_ANY_CRS,
        dst_crs=_ANY_CRS,
        src_alpha=4 * needs_alpha,
        dst_alpha=4 * needs_alpha,
        resampling=Resampling.bilinear if min(steps) > 1.5 else Resampling.cubic,
        # Stated, so that the filter's width does not depend on the piece's shape.
        XSCALE=min(1, 1 / steps[0]),
        YSCALE=min(1, 1 / steps[1]),
    )
    return Pixels(np.stack(list(target[:3]), axis=2), target[3] > 0 if needs_alpha else None)

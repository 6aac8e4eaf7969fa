"""Reads a date onto a grid other than its own, in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from affine import Affine

from cdedge.inference.tiling import Box
from cdedge.raster.decoding import Pixels, both_valid
from cdedge.raster.filtering import AxisFilter, Filter, Places
from cdedge.raster.grid import Points, apply, fit_affine, lattice

_MAX_ERROR = 0.01  # source pixels by which an affine map may miss the true one
_MAX_SOURCE_PIXELS = 2304**2
_MAX_SOURCE_SIDE = 4000  # enlarged, a place and its fraction still fit a float32 exactly
_SMALLEST_PIECE = 8
_CELL = 32  # target pixels between the places that are mapped exactly; the rest are interpolated
_FRACTIONS = 1024  # places are rounded to this many a pixel

Read = Callable[[Box], Pixels]


def empty(shape: tuple[int, int], bands: int = 3) -> Pixels:
    return Pixels(np.zeros((*shape, bands), np.uint8), np.zeros(shape, bool))


def without_colours(shape: tuple[int, int], valid: np.ndarray | None = None) -> Pixels:
    """For reading validity alone."""
    return Pixels(np.empty((*shape, 0), np.uint8), valid)


def _paste(whole: Pixels, at: tuple[slice, slice], piece: Pixels) -> None:
    assert whole.valid is not None
    whole.values[at] = piece.values
    whole.valid[at] = True if piece.valid is None else piece.valid


class Warp:
    """The way from a target grid to the source pixels inside `extent`.

    The method is settled once, over the target's whole `domain`, so a pixel is the same whichever box it is read in.
    """

    def __init__(self, extent: Box, to_source: Callable[[Points], Points], domain: Box) -> None:
        self._extent, self._to_source = extent, to_source
        self._moves: Affine | None = None  # the map, if it moves pixels without changing them
        points = lattice(domain, 5)
        sources = to_source(points)
        self._is_affine, self.steps = False, (1.0, 1.0)  # source columns and rows from one target pixel to the next
        if np.isfinite(sources).all():
            mapping, error = fit_affine(points, sources)
            if error < _MAX_ERROR:
                self._is_affine, self._to_source = True, lambda points: apply(mapping, points)
                self._moves = _as_whole_pixels(mapping, domain)
        # The median, since a map may tear at the antimeridian.
        sides = np.stack([to_source(points + side) - sources for side in ((1, 0), (0, 1))])
        steps = np.hypot(*sides)
        if len(steps := steps[np.isfinite(steps).all(1)]):
            across, down = np.median(steps, axis=0).round(4).tolist()
            self.steps = across, down
        self._filter = Filter(*map(AxisFilter.for_step, self.steps))

    def read(self, read: Read, box: Box, bands: int = 3) -> Pixels:
        """The pixels of `box` on the target grid. `read` gives source pixels of that many `bands`."""
        whole = self._move(read, box, self._moves, bands) if self._moves else self._resample(read, box, bands)
        return whole if whole.valid is None or not whole.valid.all() else Pixels(whole.values, None)

    def _move(self, read: Read, box: Box, moves: Affine, bands: int) -> Pixels:
        corners = apply(moves, lattice(box, 2)).astype(int)
        wanted = Box(*corners.min(0)[::-1].tolist(), *corners.max(0)[::-1].tolist())
        held = wanted.intersect(self._extent)
        if 0 in held.shape:
            return empty(box.shape, bands)
        whole = read(held)
        if held != wanted:
            piece, whole = whole, empty(wanted.shape, bands)
            _paste(whole, held.slices(wanted), piece)
        return Pixels(_turn(whole.values, moves), None if whole.valid is None else _turn(whole.valid, moves))

    def _resample(self, read: Read, box: Box, bands: int) -> Pixels:
        """The box is halved until the source pixels that it needs are few enough."""
        outline = self._to_source(lattice(box, 2 if self._is_affine else 9))
        if not np.isfinite(outline).all():
            return empty(box.shape, bands)
        wanted = self._filter.support(outline)
        held = wanted.intersect(self._extent)
        if 0 in held.shape:
            return empty(box.shape, bands)
        if math.prod(wanted.shape) > _MAX_SOURCE_PIXELS or max(*wanted.shape, *box.shape) > _MAX_SOURCE_SIDE:
            if max(box.shape) > _SMALLEST_PIECE:
                whole = empty(box.shape, bands)
                for half in _halves(box):
                    _paste(whole, half.slices(box), self.read(read, half, bands))
                return whole
            if max(np.ptp(outline, axis=0) / self.steps) > 4 * _SMALLEST_PIECE:  # the map tears here
                return empty(box.shape, bands)

        source = read(held)
        if not bands and source.valid is None and _is_within(outline, self._extent):
            return without_colours(box.shape)
        places = self._places(box, wanted)
        values, valid = self._filter.sample(Pixels(*(_extend(part, held, wanted) for part in source)), places)
        if not self._is_affine or not _is_within(outline, self._extent):
            valid = both_valid(valid, self._lie_in(places, held.shift(-wanted.top, -wanted.left)))
        return Pixels(values, valid)

    def _places(self, box: Box, source: Box) -> Places:
        """Interpolated within cells of one grid over the target, in arithmetic that is exact wherever `box` starts."""
        (top, rows), (left, columns) = (
            (start % _CELL, np.arange(start // _CELL, (stop - 1) // _CELL + 2) * _CELL + 0.5)
            for start, stop in (box[::2], box[1::2])
        )
        nodes = self._to_source(np.stack(np.meshgrid(columns, rows), axis=2).reshape(-1, 2))
        nodes = np.nan_to_num(nodes, nan=-1e6).reshape(len(rows), len(columns), 2)
        cell, within = np.divmod(np.arange(top, top + box.shape[0]), _CELL)
        places = []
        for axis, zoom, origin in ((0, self._filter.across.zoom, source.left), (1, self._filter.down.zoom, source.top)):
            fine = np.rint((nodes[..., axis] * zoom - 0.5) * _FRACTIONS) - origin * zoom * _FRACTIONS
            if (fine == fine[0]).all():  # with scale and offset alone, one line serves for all
                starts = fine[:1]
            else:
                starts = fine[cell] + np.floor(np.diff(fine, axis=0)[cell] * (within[:, None] / _CELL) + 0.5)
            slopes = (np.rint(np.diff(starts) / _CELL) / _FRACTIONS).astype(np.float32)
            starts = (starts[:, :-1] / _FRACTIONS).astype(np.float32)
            if (starts == starts[:, :1]).all() and not slopes.any():
                lines = starts[:, :1]
            else:
                lines = slopes[..., None] * np.arange(_CELL, dtype=np.float32)
                lines += starts[..., None]
                lines = lines.reshape(len(lines), -1)[:, left : left + box.shape[1]]
            places.append(lines if lines.shape == box.shape else np.broadcast_to(lines, box.shape).copy())
        return places[0], places[1]

    def _lie_in(self, places: Places, box: Box) -> np.ndarray:
        inside = np.ones(places[0].shape, bool)
        for at, axis, (start, stop) in zip(
            places, (self._filter.across, self._filter.down), (box[1::2], box[::2]), strict=True
        ):
            inside &= (at >= start * axis.zoom - 0.5) & (at < stop * axis.zoom - 0.5)
        return inside


def read_mapped(read: Read, extent: Box, to_source: Callable[[Points], Points], box: Box) -> Pixels:
    """The pixels of one `box` on a target grid. `read` gives source pixels inside `extent`."""
    return Warp(extent, to_source, box).read(read, box)


def _as_whole_pixels(mapping: Affine, domain: Box) -> Affine | None:
    """The map, rounded, if it is a whole-pixel shift, flip or quarter turn."""
    whole = Affine(*np.rint(mapping[:6]))
    corners = lattice(domain, 2)
    is_turn = abs(whole.determinant) == 1 and abs(whole.a) + abs(whole.b) + abs(whole.d) + abs(whole.e) == 2
    return whole if is_turn and np.abs(apply(whole, corners) - apply(mapping, corners)).max() < _MAX_ERROR else None


def _is_within(points: Points, box: Box) -> bool:
    low, high = points.min(0) + _MAX_ERROR, points.max(0) - _MAX_ERROR
    return bool((low > (box.left, box.top)).all() and (high < (box.right, box.bottom)).all())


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


def _extend(array: np.ndarray | None, held: Box, wanted: Box) -> Any:
    """Repeat the edge pixels of `held` to fill `wanted`."""
    if array is None or held == wanted:
        return array
    if not array.size:
        return without_colours(wanted.shape).values
    borders = held.top - wanted.top, wanted.bottom - held.bottom, held.left - wanted.left, wanted.right - held.right
    return cv2.copyMakeBorder(array.view(np.uint8), *borders, cv2.BORDER_REPLICATE).view(array.dtype)

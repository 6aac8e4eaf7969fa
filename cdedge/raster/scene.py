"""A scene: two dates aligned on one grid. It is a plain value, which any thread or machine can open for reading."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cdedge.errors import InputError
from cdedge.inference.tiling import Box
from cdedge.options import ReadOptions
from cdedge.raster.decoding import Decoding, plan_decoding
from cdedge.raster.gdal import environment, open_input
from cdedge.raster.grid import Grid, Points, apply, lattice
from cdedge.raster.orientation import UPRIGHT, upright_shape, upright_to_stored
from cdedge.raster.scale import MAX_ENLARGEMENT, Scale, is_too_coarse
from cdedge.raster.spool import is_read_by_rows
from cdedge.system.files import PathLike


@dataclass(frozen=True)
class Date:
    decoding: Decoding
    grid: Grid
    is_read_by_rows: bool
    shift: tuple[int, int] = (0, 0)  # output columns and rows by which its content lies off
    orientation: int = UPRIGHT  # `grid` is the upright picture's

    @property
    def extent(self) -> Box:
        """The file's own pixels."""
        return Box(0, 0, *upright_shape(self.grid.shape, self.orientation))


@dataclass(frozen=True)
class Scene:
    pre: Date
    post: Date
    overlap: Box  # on PRE's grid
    grid: Grid  # of the outputs: PRE's, cut to the overlap
    scale: Scale
    metres: tuple[float, float] | None  # an output pixel's size, across and down
    is_resolution_stated: bool
    warnings: tuple[str, ...]

    @property
    def resolution(self) -> float | None:
        return math.sqrt(math.prod(self.metres)) if self.metres else None

    def to_source(self, date: Date, points: Points) -> Points:
        """Places on the output grid, in the pixels of a date's file."""
        points = points + date.shift + (self.overlap.left, self.overlap.top)
        if date.grid != self.pre.grid and date.grid.is_placed:
            points = self.pre.grid.pixels_in(date.grid, points)
        if date.orientation != UPRIGHT:
            points = apply(upright_to_stored(date.extent.shape, date.orientation), points)
        return points

    def pixel_area(self, column: float, row: float) -> float | None:
        """In square metres, at this place: in degrees or Web Mercator it varies over a large scene."""
        sides = None if self.is_resolution_stated else self.grid.pixel_sides(column, row)
        if sides is None:
            return math.prod(self.metres) if self.metres else None
        return abs(float(sides[0, 0] * sides[1, 1] - sides[0, 1] * sides[1, 0]))


def plan_scene(pre_path: PathLike, post_path: PathLike, options: ReadOptions, model_metres: float | None) -> Scene:
    """Look at both files and settle how to read them, or raise InputError."""
    warnings: list[str] = []
    with environment(), open_input(pre_path) as pre, open_input(post_path) as post:
        pre_grid, post_grid = _comparable_grids(pre, post, warnings)
        overlap = _overlap(pre_grid, post_grid)
        if overlap is None:
            raise InputError(
                f"the images do not overlap: {pre_path} covers {pre_grid.describe_extent()} and {post_path} covers "
                f"{post_grid.describe_extent()}; check the files and their CRS"
            )
        # With one 8-bit date and one deeper, a single --range can only be meant for the deeper one.
        is_byte = [dataset.dtypes[0] == "uint8" for dataset in (pre, post)]
        is_mixed = is_byte[0] != is_byte[1] and not options.post_value_range
        pre_range, post_range = (None if is_mixed and byte else options.value_range for byte in is_byte)
        pre_decoding = plan_decoding(pre, options.bands, pre_range, options.nodata, warnings)
        post_decoding = plan_decoding(
            post, options.post_bands or options.bands, options.post_value_range or post_range, options.nodata, warnings
        )
        dates = (
            Date(pre_decoding, pre_grid, is_read_by_rows(pre)),
            Date(post_decoding, post_grid, is_read_by_rows(post)),
        )

        grid = pre_grid.cut_to(overlap)
        metres = (options.resolution,) * 2 if options.resolution else grid.metres_per_pixel()
        if options.resolution is None:
            _warn_of_guessed_units(grid, warnings)
        _warn_of_coarseness(
            metres, None if options.resolution else post_grid.metres_per_pixel(), model_metres, warnings
        )
    if pre_decoding.is_grey != post_decoding.is_grey:
        warnings.append("only one date is in colour, so both are compared in grey")
    scale = Scale.choose(grid.shape, metres, model_metres, grid.is_south_up)
    return Scene(*dates, overlap, grid, scale, metres, options.resolution is not None, tuple(warnings))


def _comparable_grids(pre: Any, post: Any, warnings: list[str]) -> tuple[Grid, Grid]:
    """Both grids, where each lends the other what georeferencing it lacks."""
    first, second = Grid.of(pre), Grid.of(post)
    if first.is_placed and second.is_placed:
        if bool(first.crs) != bool(second.crs):
            warnings.append(f"{post.name if first.crs else pre.name} has no CRS, so the other date's is assumed")
        return replace(first, crs=first.crs or second.crs), replace(second, crs=second.crs or first.crs)
    plain = post.name if first.is_placed else pre.name
    if first.shape != second.shape:
        raise InputError(
            f"{pre.name} is {pre.width} x {pre.height} pixels and {post.name} is {post.width} x {post.height}, and "
            f"{plain} has no georeferencing to align them by: georeference both, or cut them to one size"
        )
    if len({dataset.tags().get("EXIF_Orientation", "1") for dataset in (pre, post)}) > 1:
        raise InputError(f"{pre.name} and {post.name} differ in EXIF orientation: save both upright")
    if first.is_placed or second.is_placed:
        warnings.append(f"{plain} has no georeferencing, so it is taken to cover the same ground as the other date")
    return (first, first) if first.is_placed else (second, second)


def _overlap(pre: Grid, post: Grid) -> Box | None:
    """The smallest box of PRE's pixels around the ground that both dates cover."""
    if pre == post:
        return pre.box
    # Clip POST's outline to PRE. A much larger POST is first cut to PRE's surroundings, where projecting is sound.
    around = _bounds(pre.pixels_in(post, lattice(pre.box, 17)))
    near = around and around.grow(2 + max(around.shape) // 50).intersect(post.box)
    if not near or 0 in near.shape:
        return None
    points = post.pixels_in(pre, lattice(near, 17)).reshape(17, 17, 2)
    outline = np.concatenate([points[0], points[:, -1], points[-1, ::-1], points[::-1, 0]])
    for axis, limit, side in ((0, 0, 1), (1, 0, 1), (0, pre.shape[1], -1), (1, pre.shape[0], -1)):
        outline = _clip(outline, side * (outline[:, axis] - limit))
    overlap = _bounds(outline)
    return overlap if overlap and 0 not in overlap.shape else None


def _bounds(points: np.ndarray) -> Box | None:
    """The pixels whose centres lie within the points' bounds."""
    points = points[np.isfinite(points).all(1)]
    if not len(points):
        return None
    (left, top), (right, bottom) = np.floor(points.min(0) + 0.501), np.ceil(points.max(0) - 0.501)
    return Box(int(top), int(left), int(max(top, bottom)), int(max(left, right)))


def _clip(ring: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """The part of a polygon on one side of a line; `depth` is each corner's distance into that side."""
    kept = []
    for index in range(len(ring)):
        if (depth[index - 1] >= 0) != (depth[index] >= 0):
            share = depth[index - 1] / (depth[index - 1] - depth[index])
            kept.append(ring[index - 1] + share * (ring[index] - ring[index - 1]))
        if depth[index] >= 0:
            kept.append(ring[index])
    return np.array(kept).reshape(-1, 2)


def _warn_of_guessed_units(grid: Grid, warnings: list[str]) -> None:
    if grid.is_placed and not grid.crs:
        units = "degrees" if grid.seems_in_degrees else "metres"
        warnings.append(f"the images have no CRS, so their units are taken as {units}; if not so, pass --resolution")
    elif grid.is_placed and grid.metres_per_pixel() is None:
        warnings.append("the coordinates do not fit the CRS, so the pixel size is unknown: pass --resolution")


def _warn_of_coarseness(
    metres: tuple[float, float] | None,
    post_metres: tuple[float, float] | None,
    model: float | None,
    warnings: list[str],
) -> None:
    coarsest = max((*(metres or ()), *(post_metres or ())), default=None)
    if coarsest and model and is_too_coarse(coarsest / model):
        warnings.append(
            f"the imagery's resolution is {coarsest:.3g} m a pixel, over {MAX_ENLARGEMENT}x coarser than the model's "
            f"{model:g} m: the result is not to be trusted; train a model at this resolution, or correct --resolution"
        )


def source_files(path: PathLike, seen: dict[str, None] | None = None) -> list[str]:
    """Every file that reading `path` depends on: sidecars, and the sources of a VRT, however nested."""
    seen = {} if seen is None else seen
    seen[os.path.realpath(path) if os.path.exists(path) else os.fspath(path)] = None
    with open_input(path) as dataset:
        files = dataset.files
    for file in map(os.path.realpath, filter(os.path.isfile, files)):
        if file not in seen and file.lower().endswith(".vrt"):
            source_files(file, seen)
        seen[file] = None
    return list(seen)

"""Reads ground-truth masks in the encodings that datasets use."""

from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp

from cdedge.datasets.metrics import NODATA
from cdedge.errors import InputError
from cdedge.raster.gdal import environment, open_input, reading
from cdedge.raster.grid import Grid, lattice
from cdedge.raster.scene import Scene


def read_scene_label(path: Path, scene: Scene) -> np.ndarray:
    """The label over a scene's output grid. The file must lie on that grid, or on the whole of PRE's."""
    with environment(), open_input(path) as dataset:
        own = Grid.of(dataset)
        for grid, box in ((scene.pre.grid, scene.overlap), (scene.grid, scene.grid.box)):
            corners = lattice(grid.box, 2)
            is_elsewhere = (
                own.is_placed and grid.is_placed and not np.allclose(own.pixels_in(grid, corners), corners, atol=0.5)
            )
            if own.shape == grid.shape and not is_elsewhere:
                return read_label(path)[box.slices()]
    (height, width), (pre_height, pre_width) = own.shape, scene.pre.grid.shape
    raise InputError(
        f"{path} ({width} x {height}) does not lie on the grid of {scene.pre.decoding.path} "
        f"({pre_width} x {pre_height}): resample the label to it"
    )


def read_label(path: Path) -> np.ndarray:
    """uint8 H x W: 0 unchanged, 1 changed, 255 unknown."""
    with environment(), open_input(path) as dataset, reading(path):
        bands = [i for i, kind in zip(dataset.indexes, dataset.colorinterp, strict=True) if kind != ColorInterp.alpha]
        values = dataset.read(bands).max(axis=0)
        unknown = np.isnan(values)
        # 0 is a class even where it is tagged as nodata, and so is 255 unless 1 stands for change.
        if dataset.nodata not in (None, 0, 1) and (dataset.nodata != 255 or _is_mask(dataset, values)):
            unknown |= values == dataset.nodata
        if dataset.colorinterp[0] == ColorInterp.palette:
            values = _palette_values(values, dataset.colormap(1))
        is_jpeg = dataset.driver == "JPEG" or dataset.profile.get("compress") == "jpeg"
    values = np.where(unknown, 0, values)
    label = _decode(values, is_jpeg, path)
    label[unknown] = NODATA
    return label


def _is_mask(dataset: Any, values: np.ndarray) -> bool:
    """Whether 255 means nodata: beside ones, or in a colour-tabled mask such as cdedge writes."""
    return bool((values == 1).any()) or dataset.colorinterp[0] == ColorInterp.palette


def _palette_values(indices: np.ndarray, palette: dict[int, tuple[int, ...]]) -> np.ndarray:
    """In a black and white palette the colour is the class, whatever its index. Otherwise the index is."""
    used = {int(index): palette[int(index)][:3] for index in np.unique(indices)}
    if not all(colour in ((0, 0, 0), (255, 255, 255)) for colour in used.values()):
        return indices
    return np.isin(indices, [index for index, colour in used.items() if colour[0]]).astype(np.uint8)


def _decode(values: np.ndarray, is_jpeg: bool, path: Path) -> np.ndarray:
    highest = values.max()
    if is_jpeg:
        if 0 < highest <= 3 and (values > 0).mean() > 0.01:
            raise InputError(f"{path} holds 0 and 1, which JPEG does not keep: save labels as PNG, or as 0 and 255")
        return (values > 127).astype(np.uint8)
    if np.isin(values, (0, 1, NODATA)).all() and (values == 1).any():
        return values.astype(np.uint8)
    # What remains must be 0 and 255, perhaps with soft edges; a third class would be misread.
    grey, white = ((values > 31) & (values < 224)).sum(), (values >= 224).sum()
    if highest > 255 or values.min() < 0 or 0 < highest < 128 or grey > 64 + white / 2:
        found = ", ".join(f"{value:g}" for value in np.unique(values)[:6])
        raise InputError(
            f"{path} is not a two-class mask (it holds {found}): use 0/1 or 0/255, and tag others as nodata"
        )
    return (values > 127).astype(np.uint8)

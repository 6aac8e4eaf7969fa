"""Reads both dates of a scene onto its work grid or its output grid."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from affine import Affine

from cdedge.inference.tiling import Box
from cdedge.raster.decoding import Pixels, both_valid
from cdedge.raster.gdal import open_input
from cdedge.raster.grid import Points, apply, lattice
from cdedge.raster.scene import Date, Scene
from cdedge.raster.spool import Spool, needs_spool
from cdedge.raster.warping import Read, read_mapped

_FILL = (104, 100, 88)  # a plain ground colour: black would look like a shadow's edge
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


class PairPixels(NamedTuple):
    """Where either date lacks data, both hold one plain colour, so that no change can be seen there."""

    pre: np.ndarray  # uint8 H x W x 3
    post: np.ndarray
    valid: np.ndarray | None  # bool H x W; None where all are valid


def luminance(image: np.ndarray) -> np.ndarray:
    return image @ _LUMA


class SceneReader(ExitStack):
    """For one thread at a time, inside `gdal.environment()`.

    `rows_in_use` is the height, on the output grid, of what a pass over the scene reads at once. Given it, files
    stored as long rows are spooled to `scratch`.
    """

    def __init__(self, scene: Scene, rows_in_use: int | None = None, scratch: Path | None = None) -> None:
        super().__init__()
        self.scene = scene
        self.datasets = []
        self._reads: list[Read] = []
        with ExitStack() as opened:
            for date in (scene.pre, scene.post):
                dataset = opened.enter_context(open_input(date.decoding.path))
                read: Read = partial(date.decoding.read, dataset)
                if rows_in_use and needs_spool(dataset, rows := self._source_rows(date, rows_in_use)):
                    # PNG and JPEG start from the top for each step back, so those that are read upwards keep all.
                    spool = Spool(read, dataset.shape, rows if self._runs_down(date) else dataset.height, scratch)
                    opened.callback(spool.close)
                    read = spool.read
                self.datasets.append(dataset)
                self._reads.append(read)
            self.push(opened.pop_all())

    def _to_source(self, date: Date, to_output: Affine, points: Points) -> Points:
        on_pre = apply(to_output, points) + date.shift + (self.scene.overlap.left, self.scene.overlap.top)
        return on_pre if date.grid == self.scene.pre.grid else self.scene.pre.grid.pixels_in(date.grid, on_pre)

    def _source_rows(self, date: Date, output_rows: int) -> int:
        """How many of a date's rows lie under a full-width band of the output."""
        band = lattice(Box(0, 0, output_rows, self.scene.grid.shape[1]), 9)
        rows = np.ptp(self._to_source(date, Affine.identity(), band)[:, 1])
        return math.ceil(rows * 1.05) + 16 if np.isfinite(rows) else date.grid.shape[0]

    def _runs_down(self, date: Date) -> bool:
        rows = self._to_source(date, Affine.identity(), lattice(self.scene.grid.box, 2))[:, 1]
        return bool(rows[2] > rows[0])

    def _read_date(self, index: int, box: Box, to_output: Affine) -> Pixels:
        date = (self.scene.pre, self.scene.post)[index]
        return read_mapped(self._reads[index], date.grid.box, partial(self._to_source, date, to_output), box)

    def _read(self, box: Box, to_output: Affine) -> PairPixels:
        first, second = (self._read_date(index, box, to_output) for index in (0, 1))
        images = [first.values, second.values]
        if self.scene.pre.decoding.is_grey != self.scene.post.decoding.is_grey:
            images = [np.rint(luminance(image)).astype(np.uint8)[..., None].repeat(3, axis=2) for image in images]
        valid = both_valid(first.valid, second.valid)
        if valid is not None:
            for image in images:
                np.copyto(image, np.array(_FILL, np.uint8), where=~valid[..., None])
        return PairPixels(images[0], images[1], valid)

    def read_work(self, box: Box) -> PairPixels:
        return self._read(box, self.scene.scale.work_to_output)

    def read_output(self, box: Box) -> PairPixels:
        return self._read(box, Affine.identity())

    def output_validity(self, box: Box) -> np.ndarray | None:
        """Where both dates have data, exact to the output pixel, which resampled work pixels cannot tell."""
        valid = None
        for index, date in enumerate((self.scene.pre, self.scene.post)):
            outline = self._to_source(date, Affine.identity(), lattice(box, 5))
            is_inside = outline.min() > -0.01 and (outline.max(0) < np.add(date.grid.shape[::-1], 0.01)).all()
            if date.decoding.may_lack_data or not is_inside:
                valid = both_valid(valid, self._read_date(index, box, Affine.identity()).valid)
        return valid

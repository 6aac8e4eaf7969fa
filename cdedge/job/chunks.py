"""Chunks: the independent squares of the output that are the unit of streaming, resuming and cluster work."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cdedge.datasets.metrics import NODATA
from cdedge.inference.tiling import CORE_MULTIPLE, Box, Tiling, cut, round_up
from cdedge.raster.scene import Scene

_CHUNK_SIDE, _MAX_RESAMPLED_SIDE, _RESAMPLED_MULTIPLE = 1024, 2048, 256
_IDEAL_BLOCK = 400
_SWATH_PIXELS = 4096


@dataclass(frozen=True)
class ChunkResult:
    box: Box
    mask: np.ndarray  # uint8 H x W: 0, 1 or NODATA
    peak: float  # the highest probability
    probability: np.ndarray | None = None  # float32 H x W, NaN for nodata
    thumbnails: np.ndarray | None = None  # uint8 2 x h x w x 3


@dataclass(frozen=True)
class ChunkPlan:
    """All that is needed, beside the model, to compute any chunk of a job."""

    scene: Scene
    tiling: Tiling
    threshold: float
    keep_probability: bool = False
    thumbnail_step: float | None = None  # output pixels to a preview pixel

    @property
    def side(self) -> int:
        """Whole tiles, where the output grid is the work grid."""
        work_side, scale = round_up(_CHUNK_SIDE, self.tiling.core), self.scene.scale
        if scale.is_identity:
            return work_side
        if max(scale.work_shape) <= work_side and max(self.scene.grid.shape) <= _MAX_RESAMPLED_SIDE:
            return _MAX_RESAMPLED_SIDE
        # Unless the zoom is whole, a chunk starts between two of the model's strides, and needs room for that.
        is_aligned = scale.zoom.is_integer() and not scale.rows.is_flipped
        side = int((work_side - (0 if is_aligned else self.tiling.margin + 2)) / scale.zoom)
        return min(max(side - side % _RESAMPLED_MULTIPLE, _RESAMPLED_MULTIPLE), _MAX_RESAMPLED_SIDE)

    @property
    def block(self) -> int:
        """The side of the outputs' TIFF blocks. Chunks fill whole blocks, so that none is compressed twice."""
        side = self.side
        sizes = (size for size in range(CORE_MULTIPLE, side + 1, CORE_MULTIPLE) if side % size == 0)
        return min(sizes, key=lambda size: abs(math.log(size / _IDEAL_BLOCK)))

    @property
    def rows_in_use(self) -> int:
        """The output rows that one line of chunks reads, margins included."""
        beyond = self.tiling.window if self.tiling.fixed else 2 * self.tiling.margin + self.tiling.multiple
        return self.side + math.ceil(beyond / self.scene.scale.rows.zoom)

    @property
    def count(self) -> int:
        return math.prod(-(-length // self.side) for length in self.scene.grid.shape)

    def boxes(self) -> Iterator[Box]:
        """Down narrow swaths, so that blocks shared with the chunks above are still cached; for row files, by rows."""
        (height, width), side = self.scene.grid.shape, self.side
        by_rows = self.scene.pre.is_read_by_rows or self.scene.post.is_read_by_rows
        swath = width if by_rows else round_up(_SWATH_PIXELS, side)
        for left in range(0, width, swath):
            for box in cut((height, min(swath, width - left)), side):
                yield box.shift(0, left)

    def result(
        self, box: Box, probability: np.ndarray, valid: np.ndarray | None, thumbnails: np.ndarray | None
    ) -> ChunkResult:
        mask = (probability >= self.threshold).view(np.uint8)
        peak = float(probability.max() if valid is None else probability.max(where=valid, initial=0))
        if valid is not None:
            mask[~valid] = NODATA
            probability = np.where(valid, probability, np.float32("nan"))
        return ChunkResult(box, mask, peak, probability if self.keep_probability else None, thumbnails)


def thumbnail_positions(start: int, stop: int, step: float) -> tuple[int, np.ndarray]:
    """The first preview pixel that shows the output pixels `start` to `stop`, and the output pixel that each shows."""
    first, end = (math.ceil(edge / step - 0.5) for edge in (start, stop))
    return first, np.clip(((np.arange(first, end) + 0.5) * step).astype(np.intp), start, stop - 1)

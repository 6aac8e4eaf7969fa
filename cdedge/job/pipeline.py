"""Computes chunks, with reading, inference and the caller's writing overlapped."""

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np

from cdedge.inference.engine import Engine, Pending
from cdedge.inference.tiling import Box
from cdedge.job.chunks import ChunkPlan, ChunkResult, thumbnail_positions
from cdedge.raster.gdal import environment
from cdedge.raster.reader import PairPixels, SceneReader


@dataclass(frozen=True)
class StartedChunk:
    plan: ChunkPlan
    box: Box
    held: Box  # on the work grid
    valid: np.ndarray | None  # over `box`
    thumbnails: np.ndarray | None
    pending: Pending

    def finish(self) -> ChunkResult:
        probability = self.plan.scene.scale.to_output(self.pending.wait(), self.held, self.box)
        return self.plan.result(self.box, probability, self.valid, self.thumbnails)


def start_chunk(plan: ChunkPlan, reader: SceneReader, engine: Engine, box: Box) -> StartedChunk:
    """Read one chunk and hand its tiles to the engine, leaving out those with no data."""
    scale = plan.scene.scale
    tiles = plan.tiling.tiles(scale.work_shape, scale.work_region(box))
    held = reduce(Box.union, (tile.window for tile in tiles)).intersect(Box(0, 0, *scale.work_shape))
    with environment():
        pixels = reader.read_work(held)
        if scale.is_identity:
            valid = None if pixels.valid is None else pixels.valid[box.slices(held)]
        else:
            valid = reader.output_validity(box)
    if pixels.valid is not None:
        tiles = [tile for tile in tiles if pixels.valid[tile.core.slices(held)].any()]
    thumbnails = _thumbnails(plan, pixels, held, box, plan.thumbnail_step) if plan.thumbnail_step else None
    return StartedChunk(plan, box, held, valid, thumbnails, engine.submit(tiles, pixels.pre, pixels.post, held))


def _thumbnails(plan: ChunkPlan, pixels: PairPixels, held: Box, box: Box, step: float) -> np.ndarray:
    scale, indices = plan.scene.scale, []
    for axis, origin, (start, stop) in ((scale.rows, held.top, box[::2]), (scale.columns, held.left, box[1::2])):
        indices.append(axis.taps(start, stop)[0][thumbnail_positions(start, stop, step)[1] - start] - origin)
    return np.stack([image[np.ix_(*indices)] for image in (pixels.pre, pixels.post)])


def compute_chunks(
    plan: ChunkPlan, engine: Engine, boxes: Iterable[Box], scratch: Path | None = None
) -> Generator[ChunkResult, None, None]:
    """Yield each chunk in order. Close the generator to stop early. Only a few chunks are in memory at once."""
    ahead: deque[Future[StartedChunk]] = deque()
    with environment():
        reader = SceneReader(plan.scene, plan.rows_in_use, scratch)
    with reader, ThreadPoolExecutor(1, "cdedge-read") as reading:
        try:
            for box in boxes:
                ahead.append(reading.submit(start_chunk, plan, reader, engine, box))
                if len(ahead) > engine.backend.streams + 1:
                    yield ahead.popleft().result().finish()
            while ahead:
                yield ahead.popleft().result().finish()
        finally:
            for future in ahead:
                future.cancel()
                future.add_done_callback(_abandon)


def _abandon(future: Future[StartedChunk]) -> None:
    if not future.cancelled() and not future.exception():
        future.result().pending.cancel()

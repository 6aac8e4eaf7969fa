"""A loaded model with its tiling: the part of a Detector that turns pixels into probabilities."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from cdedge.backends import backend_class
from cdedge.backends.base import usable_cores
from cdedge.backends.choice import open_backend, python_warning
from cdedge.backends.reference import output_fault
from cdedge.errors import ModelError, OptionError
from cdedge.inference.stitch import batches, infer_batch
from cdedge.inference.tiling import Box, Tile, Tiling
from cdedge.model.model_file import ModelFile

# A tile is passed on where the screening model's probability reaches this anywhere. On validation data it is the
# highest cut that keeps 99.9% of the real change. It depends on nano's weights: choose it again when they change.
SCREEN_CUT = 0.2


@dataclass(frozen=True)
class EngineSettings:
    backend: str = "auto"
    tile: int | None = None
    batch: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        if self.backend != "auto":
            backend_class(self.backend)
        for flag, value in (("--batch", self.batch), ("--threads", self.threads)):
            if value is not None and value < 1:
                raise OptionError(f"{flag} must be 1 or more, not {value}")


@dataclass(frozen=True)
class Pending:
    """A probability map that the engine's threads are still filling."""

    probability: np.ndarray
    parts: list[Future[None]]

    def wait(self) -> np.ndarray:
        try:
            for part in self.parts:
                part.result()
        except BaseException:
            self.cancel()
            raise
        return self.probability

    def cancel(self) -> None:
        for part in self.parts:
            part.cancel()


class Engine:
    """Thread-safe. With a `screener`, that model looks first, and this one sees only tiles that may hold change."""

    def __init__(self, model: ModelFile, settings: EngineSettings, screener: ModelFile | None = None) -> None:
        self.model = model
        self.tiling = Tiling.for_model(model.manifest, settings.tile)
        threads = settings.threads or usable_cores()
        self.warnings: list[str] = []  # of backends that were passed over or went unchecked; each was given once
        self.backend = open_backend(
            settings.backend, model, threads=threads, max_side=self.tiling.window, batch=settings.batch, warn=self._warn
        )
        self._batch = self.backend.options.max_batch
        self._pool = ThreadPoolExecutor(self.backend.streams, "cdedge-infer")
        self._screener = screener and Engine(screener, EngineSettings(settings.backend, threads=threads))

    def _warn(self, message: str) -> None:
        self.warnings.append(message)
        python_warning(message)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self.backend.close()
        if self._screener:
            self._screener.close()

    def _infer(self, pre: np.ndarray, post: np.ndarray) -> np.ndarray:
        probability = self.backend.infer(pre, post)
        if fault := output_fault(probability, pre.shape):
            raise ModelError(f"{self.model.path} {fault}: export it again, in FP32 if this one is not")
        return probability

    def submit(self, tiles: Sequence[Tile], pre: np.ndarray, post: np.ndarray, held: Box) -> Pending:
        """Start on `tiles`. The images hold the box `held`; the result is 0 outside the cores that are computed."""
        if self._screener and tiles:
            whole = Box(0, 0, *held.shape)
            hint = self._screener.submit(self._screener.tiling.tiles(held.shape), pre, post, whole).wait()
            tiles = [tile for tile in tiles if hint[tile.core.slices(held)].max() >= SCREEN_CUT]
        probability = np.zeros(held.shape, np.float32)
        parts = [
            self._pool.submit(infer_batch, self._infer, batch, pre, post, held, probability)
            for batch in batches(tiles, self._batch)
        ]
        return Pending(probability, parts)

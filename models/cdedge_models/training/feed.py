"""Has batches made ahead of the step that needs them, in worker processes."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from functools import partial

import numpy as np

from cdedge.errors import CdedgeError
from cdedge_models.training.crops import Batch, CropMaker, Order
from cdedge_models.training.sampler import CropSampler

AHEAD = 16  # steps. Cells are drawn this early with any number of workers, so that their number changes no result
_maker: CropMaker  # a worker's


class Feed:
    """Seeded by the step. `drawn` holds the cells of the coming steps: with it, a resumed run sees the same crops."""

    def __init__(self, maker: CropMaker, sampler: CropSampler, batch: int, seed: int, workers: int) -> None:
        self._maker, self._sampler, self._batch, self._seed, self._workers = maker, sampler, batch, seed, workers
        self.drawn: deque[np.ndarray] = deque()
        self._coming: deque[Callable[[], Batch]] = deque()
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> "Feed":
        if self._workers:
            # Spawned, as a fork of PyTorch's threads may hang. The copy of the maker has none of its mapped pixels.
            context = multiprocessing.get_context("spawn")
            self._pool = ProcessPoolExecutor(self._workers, context, _start_worker, (replace(self._maker),))
        return self

    def __exit__(self, *_: object) -> None:
        self._coming.clear()
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def take(self, step: int) -> tuple[np.ndarray, Batch]:
        """This step's cells and crops."""
        while len(self.drawn) < AHEAD:
            rng = np.random.default_rng([self._seed, step + len(self.drawn)])
            self.drawn.append(self._sampler.draw(self._batch, rng))
        try:
            while (ahead := len(self._coming)) < len(self.drawn):
                self._coming.append(self._order(self.drawn[ahead], step + ahead))
            batch = self._coming.popleft()()
        except BrokenProcessPool as error:
            raise CdedgeError("a worker died, perhaps for want of memory: --resume with fewer --workers") from error
        return self.drawn.popleft(), batch

    def _order(self, cells: np.ndarray, step: int) -> Callable[[], Batch]:
        seeds = np.random.default_rng([self._seed, step, 1]).integers(2**62, size=len(cells)).tolist()
        orders = [(*self._sampler.places[cell], seed) for cell, seed in zip(cells, seeds, strict=True)]
        return self._pool.submit(_make, orders).result if self._pool else partial(self._maker.batch, orders)


def _start_worker(maker: CropMaker) -> None:
    global _maker
    _maker = maker
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the trainer hears Ctrl-C, and ends its workers
    threading.Thread(target=_end_with_trainer, daemon=True).start()


def _end_with_trainer() -> None:
    if trainer := multiprocessing.parent_process():
        trainer.join()
        os._exit(1)


def _make(orders: list[Order]) -> Batch:
    return _maker.batch(orders)

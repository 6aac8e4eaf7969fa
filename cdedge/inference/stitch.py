"""Runs a model over the tiles of an area, and joins their cores."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cdedge.inference.tiling import Box, Tile

Infer = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Piece(NamedTuple):
    """A tile with its pixels. The images (H x W x 3) and `out` (H x W) all hold the box `held`."""

    tile: Tile
    pre: np.ndarray
    post: np.ndarray
    held: Box
    out: np.ndarray


def batches(tiles: Iterable[Tile], size: int) -> list[list[Tile]]:
    """Groups of at most `size` tiles whose windows have one shape."""
    by_shape = defaultdict(list)
    for tile in tiles:
        by_shape[tile.window.shape].append(tile)
    return [group[start : start + size] for group in by_shape.values() for start in range(0, len(group), size)]


def _window(image: np.ndarray, held: Box, window: Box) -> np.ndarray:
    pixels = image[window.slices(held)]
    rows, columns = window.shape[0] - pixels.shape[0], window.shape[1] - pixels.shape[1]
    return np.pad(pixels, ((0, rows), (0, columns), (0, 0)), mode="edge") if rows or columns else pixels


def _stack(windows: list[np.ndarray]) -> np.ndarray:
    """A lone window is often all of its chunk, and then needs no copy."""
    return np.ascontiguousarray(windows[0])[None] if len(windows) == 1 else np.stack(windows)


def infer_pieces(infer: Infer, pieces: Sequence[Piece]) -> None:
    """Run pieces whose windows have one shape as a batch, and write each one's core into its `out`."""
    pre = _stack([_window(piece.pre, piece.held, piece.tile.window) for piece in pieces])
    post = _stack([_window(piece.post, piece.held, piece.tile.window) for piece in pieces])
    for (tile, _, _, held, out), probability in zip(pieces, infer(pre, post), strict=True):
        out[tile.core.slices(held)] = probability[tile.core.slices(tile.window)]


def infer_batch(
    infer: Infer, batch: Sequence[Tile], pre: np.ndarray, post: np.ndarray, held: Box, out: np.ndarray
) -> None:
    """`infer_pieces` for tiles of the same images."""
    infer_pieces(infer, [Piece(tile, pre, post, held, out) for tile in batch])


def infer_tiles(
    infer: Infer, tiles: Iterable[Tile], pre: np.ndarray, post: np.ndarray, held: Box, batch_size: int
) -> np.ndarray:
    """The probability over `held`, float32 H x W; 0 outside the tiles' cores."""
    probability = np.zeros(held.shape, np.float32)
    for batch in batches(tiles, batch_size):
        infer_batch(infer, batch, pre, post, held, probability)
    return probability

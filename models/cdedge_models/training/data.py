"""Loads labelled pairs for training, and splits off validation."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cdedge.datasets.metrics import NODATA
from cdedge.datasets.pairs import Pair, find_pairs, find_split, read_pair_with_scene
from cdedge.errors import InputError
from cdedge_models.training.settings import Settings, Source

DEFAULT_RESOLUTION = 0.5  # metres a pixel, for images that do not say
_HELD_OUT = 0.1
Listed = tuple[Pair, float | None]  # with the resolution that its source states


@dataclass(frozen=True)
class Example:
    pre: np.ndarray  # uint8 H x W x 3
    post: np.ndarray
    label: np.ndarray  # uint8 H x W, 0 or 255
    zoom: float  # how much to enlarge it to reach the model's resolution


def _listed(source: Source, path: Path | None = None) -> list[Listed]:
    return [(pair, source.resolution) for pair in find_pairs(path or source.path)]


def split_pairs(settings: Settings, log: Callable[[str], None]) -> tuple[list[Listed], list[Listed]]:
    """Training and validation pairs. A dataset's own splits are honoured, so its test pairs are never read."""
    train, val = [], []
    for source in settings.data:
        train += _listed(source, find_split(source.path, "train"))
        if settings.val is None and (own := find_split(source.path, "val")):
            val += _listed(source, own)
    if settings.val:
        val = _listed(settings.val, find_split(settings.val.path, "val"))
    if not val:
        if len(train) < 2:
            raise InputError("one pair cannot serve both training and validation: add pairs, or pass --val")
        order = np.random.default_rng(0).permutation(len(train))
        count = max(1, round(len(train) * _HELD_OUT))
        train, val = [train[i] for i in sorted(order[count:])], [train[i] for i in sorted(order[:count])]
        log(f"no --val given: {count} of the pairs are held out for validation")
    elif shared := {pair.pre.resolve() for pair, _ in train} & {pair.pre.resolve() for pair, _ in val}:
        log(f"warning: {len(shared)} validation pairs are training pairs too, so validation scores will be too high")
    return train, val


def load_examples(listed: Sequence[Listed], resolution: float | None, scratch: Path) -> tuple[list[Example], float]:
    """The examples, and the resolution to train at: `resolution`, or else that of the finest pair.

    Each pair is decoded once, into a nameless file under `scratch`, so that a dataset may be larger than memory.
    """
    layout = []
    with tempfile.TemporaryFile(dir=scratch) as file:
        for pair, stated in listed:
            pre, post, label, scene = read_pair_with_scene(pair)
            assert label is not None
            # Blank on both dates, an unlabelled pixel truly is unchanged.
            pre[label == NODATA] = post[label == NODATA] = 0
            layout.append((file.tell(), label.shape, stated or scene.resolution))
            for array in (pre, post, (label == 1).astype(np.uint8) * 255):
                file.write(array.tobytes())
        file.flush()
        store = np.asarray(np.memmap(file, np.uint8, "r"))

    resolution = resolution or float(f"{min(metres or DEFAULT_RESOLUTION for *_, metres in layout):.3g}")
    examples = []
    for start, shape, metres in layout:
        pixels, zoom = shape[0] * shape[1], round((metres or resolution) / resolution, 2) or 0.01
        pre, post, label = np.split(store[start : start + 7 * pixels], [3 * pixels, 6 * pixels])
        examples.append(Example(pre.reshape(*shape, 3), post.reshape(*shape, 3), label.reshape(shape), zoom))
    return examples, resolution

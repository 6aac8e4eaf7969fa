"""Chooses where to crop: evenly, on change, or where the network last erred."""

import math
from collections.abc import Sequence

import numpy as np

from cdedge.errors import InputError
from cdedge.inference.tiling import Box, cut
from cdedge_models.training.data import Example

_ERROR_FLOOR = 1e-4


class CropSampler:
    """Divides the examples into cells of about one crop, and draws cells."""

    def __init__(self, examples: Sequence[Example], crop: int, change_bias: float, mining: float) -> None:
        self.cells: list[tuple[Example, Box]] = [
            (example, box) for example in examples for box in cut(example.label.shape, math.ceil(crop / example.zoom))
        ]
        area = np.array([math.prod(box.shape) * (example.zoom / crop) ** 2 for example, box in self.cells])
        changed = np.array([example.label[box.slices()].mean() / 255 for example, box in self.cells])
        if not changed.any():
            raise InputError("no training label marks any change: changed pixels must be 1 or 255")
        self.crops_an_epoch = float(area.sum())
        self._area = area
        # The root keeps a few huge buildings from crowding out the many small ones.
        self._steady = (1 - change_bias - mining) * _shares(area) + change_bias * _shares(area * np.sqrt(changed))
        self._mining = mining
        self.errors = np.full(len(self.cells), _ERROR_FLOOR)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chances = self._steady + self._mining * _shares(self._area * self.errors**0.75)
        return rng.choice(len(self.cells), count, p=_shares(chances))

    def record(self, cells: np.ndarray, errors: np.ndarray) -> None:
        """Remember the share of pixels that the network got wrong in crops from these cells."""
        self.errors[cells] = (self.errors[cells] + errors + _ERROR_FLOOR) / 2


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum()

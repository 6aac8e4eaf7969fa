"""Samples an image at given places, with OpenCV.

Each step has the same result for a pixel whichever window holds it, so tile size cannot change a run's pixels.
`cv2.warpAffine`, and `cv2.resize` by other than a power of two, round differently from window to window.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from cdedge.inference.tiling import Box, round_up
from cdedge.raster.decoding import Pixels

Places = tuple[np.ndarray, np.ndarray]  # float32 H x W twice: the column and row to sample, 0 being a pixel's centre

_SHARP_STEP, _BLURRED_STEP = 1.2, 1.5
_ROW_END = 8  # OpenCV's vector and scalar code round differently, so the last pixels of a row are never used
_FULL_WEIGHT = 128  # leaves room in a byte for the cubic filter's overshoot


@dataclass(frozen=True)
class AxisFilter:
    """Done along one axis before linear interpolation, which alone would blur fine steps and alias wide ones."""

    zoom: float  # a power of two: 2 enlarges with a cubic filter, and less than 1 averages
    sigma: float  # of a Gaussian blur after that

    @classmethod
    def for_step(cls, step: float) -> "AxisFilter":
        """`step` is the number of source pixels from one sample to the next."""
        if step <= _BLURRED_STEP:
            return cls(2 if step <= _SHARP_STEP else 1, 0)
        zoom = 0.5 ** math.floor(math.log2(step / _BLURRED_STEP))
        # In all, the spread of a triangle that reaches to the next sample. Interpolation adds 1/6 of its own.
        return cls(zoom, math.sqrt(((step * zoom) ** 2 - 1) / 6 - (1 - zoom**2) / 12))

    @property
    def radius(self) -> int:
        return math.ceil(2 * self.sigma)

    def span(self, first: float, last: float) -> tuple[int, int]:
        """The source pixels that samples from `first` to `last` depend on, in whole groups of those averaged."""
        group = max(1, round(1 / self.zoom))
        reach = (self.radius + 4) * group
        return math.floor((first - reach) / group) * group, round_up(math.ceil(last) + reach + _ROW_END, group)


@dataclass(frozen=True)
class Filter:
    across: AxisFilter
    down: AxisFilter

    def support(self, points: np.ndarray) -> Box:
        """The source pixels that samples among `points` depend on."""
        left, right = self.across.span(points[:, 0].min(), points[:, 0].max())
        top, bottom = self.down.span(points[:, 1].min(), points[:, 1].max())
        return Box(top, left, bottom, right)

    def _sample(self, image: np.ndarray, places: Places) -> np.ndarray:
        across, down = self.across, self.down
        zooms = np.array([across.zoom, down.zoom], float)
        while zooms.min() < 1:
            fx, fy = np.where(zooms < 1, 0.5, 1)  # halving is far faster than any other ratio
            image = cv2.resize(image, None, fx=fx, fy=fy, interpolation=cv2.INTER_AREA)
            zooms /= fx, fy
        if across.sigma or down.sigma:
            size = 2 * across.radius + 1, 2 * down.radius + 1
            image = cv2.GaussianBlur(image, size, sigmaX=across.sigma, sigmaY=down.sigma)
        if image.ndim == 3:
            image = cv2.cvtColor(image, cv2.COLOR_RGB2RGBA)  # four bands are sampled faster than three
        if zooms.max() > 1:
            image = cv2.resize(image, None, fx=zooms[0], fy=zooms[1], interpolation=cv2.INTER_CUBIC)
        image = cv2.remap(image, *places, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return cv2.cvtColor(image, cv2.COLOR_RGBA2RGB) if image.ndim == 3 else image

    def sample(self, source: Pixels, places: Places) -> Pixels:
        """`source` holds a `support`, and `places` count its pixels after the zoom. Nodata never bleeds into data."""
        values, valid = source
        has_colours = values.shape[2] > 0
        if valid is not None and has_colours:
            values = cv2.bitwise_and(values, values, mask=valid.view(np.uint8))
        values = self._sample(values, places) if has_colours else np.empty((*places[0].shape, 0), np.uint8)
        if valid is None:
            return Pixels(values, None)
        weight = self._sample(valid.view(np.uint8) * np.uint8(_FULL_WEIGHT), places)
        valid = weight >= _FULL_WEIGHT // 2
        if has_colours:
            edge = np.nonzero(valid & (weight != _FULL_WEIGHT))
            values[edge] = np.minimum(values[edge] * (_FULL_WEIGHT / weight[edge])[:, None] + 0.5, 255)
        return Pixels(values, valid)

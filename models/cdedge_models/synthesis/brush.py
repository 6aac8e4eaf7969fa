"""Random choices, and the strokes that every kind of painting shares."""

import math
from collections.abc import Sequence
from typing import TypeVar

import cv2
import numpy as np

T = TypeVar("T")


class Brush:
    """The random source of one crop of `size` pixels, which also knows how many pixels make a metre."""

    def __init__(self, rng: np.random.Generator, size: int, resolution: float) -> None:
        self.rng, self.size, self.metre = rng, size, 1 / resolution

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self.rng.random()

    def spread(self, low: float, high: float) -> float:
        """As likely in each octave."""
        return low * (high / low) ** self.rng.random()

    def metres(self, low: float, high: float) -> float:
        """A length in pixels."""
        return self.spread(low, high) * self.metre

    def count(self, low: int, high: int) -> int:
        return int(self.spread(low, high + 1))

    def pick(self, choices: Sequence[T]) -> T:
        return choices[int(self.rng.random() * len(choices))]

    def angle(self) -> float:
        return self.between(0, math.tau)

    def place(self) -> np.ndarray:
        """A point of the crop, as x and y."""
        return self.rng.random(2) * self.size

    def colour(self, palette: Sequence[tuple[int, int, int]]) -> np.ndarray:
        tint = np.exp(self.rng.normal(0, 0.13) + self.rng.normal(0, 0.04, 3))
        return np.minimum(np.multiply(self.pick(palette), tint), 255).astype(np.float32)

    def blank(self) -> np.ndarray:
        return np.zeros((self.size, self.size), np.uint8)

    def noise(self, grain: float, channels: int = 1) -> np.ndarray:
        """Smooth noise over the crop, of deviation about 1, with features of `grain` pixels."""
        cells = int(self.size / max(grain, 1)) + 2
        coarse = self.rng.standard_normal((cells, cells, channels), np.float32)
        if grain > 8:  # cubic is smoother but slow, so it goes only part of the way
            coarse = cv2.resize(coarse, (self.size // 4 + 1,) * 2, interpolation=cv2.INTER_CUBIC)
        return cv2.resize(coarse, (self.size, self.size))


def heading(angle: float) -> np.ndarray:
    return np.array([math.cos(angle), math.sin(angle)])


def to_bytes(values: np.ndarray) -> np.ndarray:
    return cv2.convertScaleAbs(cv2.max(values, np.zeros_like(values)))


def blend(under: np.ndarray, over: np.ndarray, cover: np.ndarray) -> np.ndarray:
    left, top, width, height = cv2.boundingRect(cover)
    at, result = np.s_[top : top + height, left : left + width], under.copy()
    if width:
        weight = cv2.cvtColor(cover[at], cv2.COLOR_GRAY2RGB)
        result[at] = cv2.add(
            cv2.multiply(under[at], ~weight, scale=1 / 255), cv2.multiply(over[at], weight, scale=1 / 255)
        )
    return result


def soften(mask: np.ndarray, sigma: float = 0.6) -> np.ndarray:
    """A mask's cover."""
    return cv2.GaussianBlur(mask * 255, (2 * math.ceil(1.4 * sigma) + 1,) * 2, sigma)


def grow(mask: np.ndarray, pixels: float) -> np.ndarray:
    return cv2.dilate(mask, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * round(pixels) + 1,) * 2))


def moved(array: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """By the whole pixels nearest to an x and y."""
    (x, y), (height, width) = np.clip(np.rint(offset), 1 - len(array), len(array) - 1).astype(int), array.shape[:2]
    padded = cv2.copyMakeBorder(array, max(y, 0), max(-y, 0), max(x, 0), max(-x, 0), cv2.BORDER_REPLICATE)
    return np.ascontiguousarray(padded[max(-y, 0) :, max(-x, 0) :][:height, :width])


def swept(mask: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """All that the mask passes over on its way to `offset`."""
    x, y = np.rint(offset).astype(int).tolist()
    start = (max(x, 0), max(y, 0))
    stroke = cv2.line(np.zeros((abs(y) + 1, abs(x) + 1), np.uint8), start, (start[0] - x, start[1] - y), (1,))
    return cv2.dilate(mask, stroke, anchor=start)


def mean_colour(image: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    return np.array(cv2.mean(image, mask)[:3])


def tinted(image: np.ndarray, gains: np.ndarray, offsets: np.ndarray | float = 0) -> np.ndarray:
    matrix = np.zeros((3, 4), np.float32)
    matrix[:, :3], matrix[:, 3] = np.diag(gains), offsets
    return cv2.transform(image, matrix)


def saturated(image: np.ndarray, factor: float) -> np.ndarray:
    return cv2.transform(
        image, (factor * np.eye(3) + (1 - factor) * np.array([0.299, 0.587, 0.114])).astype(np.float32)
    )


def rectangle(centre: np.ndarray, length: float, width: float, angle: float) -> np.ndarray:
    """Its corners, for `cv2.fillConvexPoly`."""
    return np.rint(cv2.boxPoints((tuple(centre), (length, width), math.degrees(angle)))).astype(np.int32)

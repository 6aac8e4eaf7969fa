"""Averaged overviews of a probability, several times faster than GDAL makes them where NaN is nodata."""

from contextlib import closing
from pathlib import Path

import cv2
import numpy as np

from cdedge.inference.tiling import Box, cut
from cdedge.outputs.checked_tiff import CheckedTiff
from cdedge.raster.gdal import open_dataset, window_of

_BLOCK = 512


def halve(values: np.ndarray) -> np.ndarray:
    """The mean of each 2 x 2 pixels that are not NaN. An odd last row or column stands alone."""

    def mean(array: np.ndarray) -> np.ndarray:
        return cv2.resize(array, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)

    height, width = values.shape
    if height % 2 or width % 2:
        values = cv2.copyMakeBorder(values, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE)
    if not np.isnan(halved := mean(values)).any():
        return halved
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return mean(np.where(present, values, np.float32(0))) / mean(present.astype(np.float32))


def add_overviews(path: Path, levels: int) -> None:
    """As `path`.ovr, `path`.ovr.ovr and so on, which GDAL takes for the overviews of `path`."""
    for _ in range(levels):
        finer, path = path, path.with_name(f"{path.name}.ovr")
        with open_dataset(finer) as source:
            height, width = (-(-length // 2) for length in source.shape)
            options = {"dtype": "float32", "nodata": np.nan, "sparse_ok": True, "bigtiff": "IF_SAFER"}
            with closing(CheckedTiff(path, _BLOCK, height=height, width=width, **options)) as level:
                for box in cut(source.shape, 2 * _BLOCK):
                    level.write(Box(*(-(-edge // 2) for edge in box)), halve(source.read(1, window=window_of(box))))
        level.verify(path)

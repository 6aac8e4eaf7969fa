"""Writes the mask and the probability as GeoTIFF, COG or PNG."""

import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.shutil
from rasterio.enums import Resampling

from cdedge.datasets.metrics import NODATA
from cdedge.inference.tiling import Box
from cdedge.raster.gdal import GDAL_ERRORS, open_dataset, window_of
from cdedge.raster.grid import Grid

_COLOURS = {0: (235, 235, 235, 255), 1: (220, 30, 30, 255), NODATA: (0, 0, 0, 0)}
_SMALLEST_OVERVIEW = 512
_CLASSIC_TIFF_BYTES = 2**32 * 0.7  # overviews add a third


def overview_factors(shape: tuple[int, int]) -> list[int]:
    return [2**level for level in range(1, 24) if max(shape) > _SMALLEST_OVERVIEW * 2**level]


def needs_bigtiff(shape: tuple[int, int], dtype: str) -> bool:
    """Judged without compression, whose gain cannot be known beforehand."""
    return shape[0] * shape[1] * np.dtype(dtype).itemsize > _CLASSIC_TIFF_BYTES


class RasterWriter:
    """`dtype` is uint8 for a mask and float32 for a probability. A COG or PNG is copied from a GeoTIFF at the end."""

    def __init__(self, path: Path, grid: Grid, block: int, dtype: str, cog: bool) -> None:
        self._path, self._grid, self._is_mask = path, grid, dtype == "uint8"
        self._driver = "PNG" if path.suffix.lower() == ".png" else "COG" if cog else "GTiff"
        self._tiff = path if self._driver == "GTiff" else path.with_name(f"{path.name}.tif")
        self._bigtiff = "YES" if needs_bigtiff(grid.shape, dtype) else "NO"
        self._checksums: dict[Box, int] = {}
        nodata = None if self._driver == "PNG" else NODATA if self._is_mask else np.nan
        layout = {"tiled": True, "blockxsize": block, "blockysize": block, "bigtiff": self._bigtiff}
        compression = {
            "compress": "deflate",
            "zlevel": 6 if self._is_mask else 1,
            "predictor": 1 if self._is_mask else 3,
        }
        self._dataset = open_dataset(
            self._tiff,
            "w",
            driver="GTiff",
            count=1,
            dtype=dtype,
            nodata=nodata,
            **grid.profile(),
            **layout,
            **compression,
        )
        if self._driver != "PNG":
            self._dataset.set_band_description(1, "change" if self._is_mask else "probability of change")
            if self._is_mask:
                self._dataset.write_colormap(1, _COLOURS)

    def add(self, box: Box, values: np.ndarray) -> None:
        if self._driver == "PNG":
            values = (values == 1) * np.uint8(255)
        self._checksums[box] = _checksum(values)
        self._dataset.write(values, 1, window=window_of(box))

    def finish(self, tags: Mapping[str, str]) -> None:
        self._dataset.update_tags(**tags)
        resampling = Resampling.nearest if self._is_mask else Resampling.average
        if self._driver != "PNG" and (factors := overview_factors(self._grid.shape)):
            self._dataset.build_overviews(factors, resampling)
        self._dataset.close()
        self._verify(self._tiff)
        if self._driver == "COG":
            options = {"compress": "deflate", "bigtiff": self._bigtiff, "resampling": resampling.name}
            rasterio.shutil.copy(self._tiff, self._path, "COG", predictor="NO" if self._is_mask else "YES", **options)
            self._verify(self._path)
        elif self._driver == "PNG":
            world_file = "YES" if self._grid.transform else "NO"
            rasterio.shutil.copy(self._tiff, self._path, "PNG", worldfile=world_file, write_metadata_as_text="YES")
            if self._grid.transform:
                self._path.with_suffix(".wld").replace(self._path.with_suffix(".pgw"))
            check_png_is_whole(self._path)

    def _verify(self, path: Path) -> None:
        """GDAL reports no failure of the writes that it leaves until closing, so read the file back."""
        with open_dataset(path) as dataset:
            is_whole = all(_checksum(dataset.read(1, window=window_of(box))) == c for box, c in self._checksums.items())
            size = path.stat().st_size
            for level in range(len(dataset.overviews(1))):
                is_whole = is_whole and _has_every_block(dataset, level, size)
            if not is_whole or len(dataset.overviews(1)) < len(overview_factors(self._grid.shape)) * (
                self._driver != "PNG"
            ):
                raise OSError("it did not read back as written")

    def close(self) -> None:
        with suppress(*GDAL_ERRORS):
            self._dataset.close()


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def _has_every_block(dataset: Any, level: int, file_size: int) -> bool:
    with open_dataset(dataset.name, overview_level=level) as overview:
        for (row, column), _ in overview.block_windows(1):
            offset, size = (
                int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", 1, level) or 0)
                for item in ("OFFSET", "SIZE")
            )
            if not size or offset + size > file_size:
                return False
    return True


def check_png_is_whole(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 8))
        if file.read(4) != b"IEND":
            raise OSError("it was cut short")

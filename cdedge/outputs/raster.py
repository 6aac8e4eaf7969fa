"""Writes the mask and the probability as GeoTIFF, COG or PNG."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.shutil
from rasterio.enums import Resampling

from cdedge.inference.tiling import Box
from cdedge.outputs.checked_tiff import CheckedTiff
from cdedge.outputs.pyramid import add_overviews
from cdedge.raster.grid import Grid
from cdedge.raster.mask import NODATA

_COLOURS = {0: (235, 235, 235, 255), 1: (220, 30, 30, 255), NODATA: (0, 0, 0, 0)}
_SMALLEST_OVERVIEW = 512
_MASK_LEVEL = 4  # of deflate
_CLASSIC_TIFF_BYTES = 2**32 * 0.7  # overviews add a third


def overview_factors(shape: tuple[int, int]) -> list[int]:
    return [2**level for level in range(1, 24) if max(shape) > _SMALLEST_OVERVIEW * 2**level]


def needs_bigtiff(shape: tuple[int, int], dtype: str) -> bool:
    """Judged without compression, whose gain cannot be known beforehand."""
    return shape[0] * shape[1] * np.dtype(dtype).itemsize > _CLASSIC_TIFF_BYTES


class RasterWriter:
    """`dtype` is uint8 for a mask and float32 for a probability.

    A plain mask is compressed as it arrives. Anything else is staged beside `path`, barely compressed, and copied at
    the end on all `threads`, so that it too is deflated only once.
    """

    def __init__(self, path: Path, grid: Grid, block: int, dtype: str, cog: bool, threads: int = 1) -> None:
        self._path, self._grid, self._block, self._threads = path, grid, block, threads
        self._is_mask = dtype == "uint8"
        self._driver = "PNG" if path.suffix.lower() == ".png" else "COG" if cog else "GTiff"
        self._bigtiff = "YES" if needs_bigtiff(grid.shape, dtype) else "NO"
        nodata = None if self._driver == "PNG" else NODATA if self._is_mask else np.nan
        options = {"dtype": dtype, "nodata": nodata, "bigtiff": self._bigtiff, **grid.profile()}
        if self._is_mask and self._driver == "GTiff":
            self._tiff = CheckedTiff(path, block, **options, compress="deflate", zlevel=_MASK_LEVEL)
        else:
            compress = "packbits" if self._is_mask else "none"
            self._tiff = CheckedTiff(path.with_name("staged"), block, **options, compress=compress, sparse_ok=True)
        if self._driver != "PNG":
            self._tiff.dataset.set_band_description(1, "change" if self._is_mask else "probability of change")
            if self._is_mask:
                self._tiff.dataset.write_colormap(1, _COLOURS)

    def add(self, box: Box, values: np.ndarray) -> None:
        """What is never added is nodata."""
        self._tiff.write(box, (values == 1) * np.uint8(255) if self._driver == "PNG" else values)

    def finish(self, tags: Mapping[str, str]) -> None:
        dataset, factors = self._tiff.dataset, overview_factors(self._grid.shape)
        dataset.update_tags(**tags)
        if self._driver == "PNG":
            dataset.close()
            self._copy_to_png()
            return
        # A user's own setting for remote files would hide the staged overviews.
        with rasterio.Env(GDAL_NUM_THREADS=str(self._threads), GDAL_DISABLE_READDIR_ON_OPEN="FALSE"):
            if self._is_mask and factors:
                dataset.build_overviews(factors, Resampling.nearest)
            dataset.close()
            if not self._is_mask:
                add_overviews(self._tiff.path, len(factors))
            if self._tiff.path != self._path:
                self._copy_to_tiff()
        self._tiff.verify(self._path, len(factors), self._threads)

    def _copy_to_tiff(self) -> None:
        level = _MASK_LEVEL if self._is_mask else 1
        options: dict[str, Any]
        if self._driver == "COG":
            resampling, predictor = ("nearest", "NO") if self._is_mask else ("average", "YES")
            options = {"level": level, "predictor": predictor, "resampling": resampling}
        else:
            options = {"zlevel": level, "predictor": 3, "copy_src_overviews": True}
            options |= {"tiled": True, "blockxsize": self._block, "blockysize": self._block}
        options |= {"compress": "deflate", "bigtiff": self._bigtiff, "num_threads": self._threads}
        rasterio.shutil.copy(self._tiff.path, self._path, self._driver, **options)

    def _copy_to_png(self) -> None:
        self._tiff.verify(self._tiff.path, threads=self._threads)
        world_file = "YES" if self._grid.transform else "NO"
        rasterio.shutil.copy(self._tiff.path, self._path, "PNG", worldfile=world_file, write_metadata_as_text="YES")
        if self._grid.transform:
            self._path.with_suffix(".wld").replace(self._path.with_suffix(".pgw"))
        check_png_is_whole(self._path)

    def close(self) -> None:
        self._tiff.close()


def check_png_is_whole(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 8))
        if file.read(4) != b"IEND":
            raise OSError("it was cut short")

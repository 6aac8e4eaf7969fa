"""A GeoTIFF that is read back: GDAL reports no failure of the writes that it leaves until closing."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cdedge.inference.tiling import Box
from cdedge.raster.gdal import GDAL_ERRORS, environment, open_dataset, window_of


class CheckedTiff:
    """One tiled band. `options` are those of `rasterio.open`."""

    def __init__(self, path: Path, block: int, **options: Any) -> None:
        self.path = path
        layout = {"tiled": True, "blockxsize": block, "blockysize": block}
        self.dataset = open_dataset(path, "w", driver="GTiff", count=1, **layout, **options)
        self._checksums: dict[Box, int] = {}

    def write(self, box: Box, values: np.ndarray) -> None:
        self._checksums[box] = _checksum(values)
        self.dataset.write(values[None], window=window_of(box))

    def close(self) -> None:
        with suppress(*GDAL_ERRORS):
            self.dataset.close()

    def verify(self, path: Path, overviews: int = 0, threads: int = 1) -> None:
        """OSError, unless `path` holds what was written here, and at least that many whole overviews."""
        written = list(self._checksums.items())

        def matches(dataset: Any, share: int) -> bool:
            with environment():
                return all(_checksum(dataset.read(1, window=window_of(b))) == c for b, c in written[share::threads])

        with ExitStack() as stack:
            datasets = [stack.enter_context(open_dataset(path)) for _ in range(min(threads, len(written)) or 1)]
            with ThreadPoolExecutor(len(datasets)) as pool:
                is_whole = all(pool.map(matches, datasets, range(threads)))
            levels, size = len(datasets[0].overviews(1)), path.stat().st_size
            if not (
                is_whole and levels >= overviews and all(_has_every_block(datasets[0], i, size) for i in range(levels))
            ):
                raise OSError("it did not read back as written")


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

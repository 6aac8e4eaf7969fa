"""The one place that opens rasters, and that turns GDAL's failures into our errors."""

import ctypes
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from cdedge.errors import InputError, one_line
from cdedge.inference.tiling import Box
from cdedge.system.files import PathLike

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
MAX_SIDE = 5_000_000
MAX_PIXELS = 4 * 10**12  # a million square kilometres at 0.5 m
CACHE_BYTES = 96 << 20


def environment() -> rasterio.Env:
    """GDAL's settings for a job. Most hold for one thread only, so each thread that reads enters its own."""
    return rasterio.Env(
        GDAL_CACHEMAX=CACHE_BYTES,  # the default, 5% of memory, would grow with the scene
        # By default these decoders fill what a cut or damaged file lacks, and only warn.
        GDAL_ERROR_ON_LIBJPEG_WARNING="TRUE",
        GDAL_PNG_WHOLE_IMAGE_OPTIM="NO",
    )


def quieten_libtiff() -> None:
    """libtiff prints each failed write straight to stderr, beside our own error. This holds for the whole process.

    Call it before any file is opened: a GDAL that needs the handler then sets its own.
    """
    with suppress(OSError, AttributeError):
        ctypes.CDLL(rasterio._base.__file__).TIFFSetErrorHandler(None)


def window_of(box: Box) -> Window:
    return Window(box.left, box.top, box.right - box.left, box.bottom - box.top)


def root_cause(error: BaseException) -> str:
    """Rasterio's own message is general; GDAL's, at the end of the chain, says what happened."""
    while error.__cause__ is not None:
        error = error.__cause__
    return one_line(error).rstrip(".")


def open_dataset(path: PathLike, mode: str = "r", **options: Any) -> Any:
    """`rasterio.open`, to which a plain image is no cause for a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **options)


def open_input(path: PathLike) -> Any:
    """A user's raster, or InputError."""
    try:
        dataset = open_dataset(path)
    except GDAL_ERRORS as error:
        if not os.path.exists(path):
            raise InputError(f"{path} does not exist: check the path") from error
        cause = "it is a folder" if os.path.isdir(path) else root_cause(error)
        raise InputError(f"{path} is not a readable image ({cause}): give a GeoTIFF, PNG, JPEG or VRT") from error
    width, height, parts = dataset.width, dataset.height, dataset.subdatasets
    if dataset.count == 0:
        dataset.close()
        raise InputError(f"{path} has no bands of its own: name one of its parts, such as {next(iter(parts), 'none')}")
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        dataset.close()
        raise InputError(
            f"{path} claims {width} x {height} pixels, beyond the limit of {MAX_SIDE:,} a side and {MAX_PIXELS:.0e} "
            "in all: its header is probably damaged; if not, split it"
        )
    return dataset


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Blame `path` for any GDAL failure in the block."""
    try:
        yield
    except GDAL_ERRORS as error:
        raise InputError(f"{path} is damaged or cut short ({root_cause(error)}): copy or export it again") from error

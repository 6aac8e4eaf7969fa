"""Turns one file's own pixels into 8-bit RGB and a mask of where it has data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags

from cdedge.errors import InputError
from cdedge.inference.tiling import Box, cut, spread
from cdedge.raster.bands import choose_bands
from cdedge.raster.gdal import reading, window_of
from cdedge.raster.values import BYTE_RANGE, Range, choose_range, to_bytes

_SAMPLE_SIDE, _SAMPLE_GRID, _ENOUGH_SAMPLES = 128, 6, 4096


class Pixels(NamedTuple):
    values: np.ndarray  # H x W x bands
    valid: np.ndarray | None  # bool H x W; None where all are valid


def both_valid(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    return second if first is None else first if second is None else first & second


@dataclass(frozen=True)
class Decoding:
    path: str
    bands: tuple[int, ...]
    value_range: Range = BYTE_RANGE
    nodata: float | None = None
    alpha_band: int | None = None
    has_mask_band: bool = False
    is_float: bool = False
    palette: bytes | None = None  # RGBA for each index

    @property
    def may_lack_data(self) -> bool:
        return self.nodata is not None or bool(self.alpha_band or self.has_mask_band or self.is_float or self.palette)

    @property
    def is_grey(self) -> bool:
        return len(set(self.bands)) == 1 and self.palette is None

    def read_raw(self, dataset: Any, box: Box) -> Pixels:
        """The chosen bands in the file's own type."""
        window = window_of(box)
        masks = []
        with reading(self.path):
            bands = dataset.read(self.bands, window=window)
            if self.alpha_band:
                masks.append(dataset.read(self.alpha_band, window=window) > 0)
            if self.has_mask_band:
                masks.append(dataset.read_masks(self.bands[0], window=window) > 0)
        values = np.stack(list(bands), axis=2)  # NumPy interleaves faster than GDAL
        if self.is_float:
            masks.extend(np.isfinite(bands))
        if self.nodata is not None:
            with np.errstate(over="ignore"):
                present = [band != (values.dtype.type(self.nodata) if self.is_float else self.nodata) for band in bands]
            # Real shadows and glare reach 0 or 255 in one band; a marker such as -9999 is never real.
            masks.extend([np.logical_or.reduce(present)] if 0 <= self.nodata <= 255 else present)
        valid = np.logical_and.reduce(masks) if masks else None
        return Pixels(values, None if valid is None or valid.all() else valid)

    def read(self, dataset: Any, box: Box) -> Pixels:
        """uint8 H x W x 3."""
        values, valid = self.read_raw(dataset, box)
        if self.palette:
            colours = np.frombuffer(self.palette, np.uint8).reshape(-1, 4).take(values[..., 0], axis=0, mode="clip")
            opaque = colours[..., 3] > 0
            return Pixels(np.ascontiguousarray(colours[..., :3]), both_valid(valid, None if opaque.all() else opaque))
        rgb = to_bytes(values, self.value_range)
        return Pixels(rgb if rgb.shape[2] == 3 else rgb.repeat(3, axis=2), valid)

    def sample(self, dataset: Any, grid: int = _SAMPLE_GRID) -> np.ndarray:
        """Valid raw pixels from all over the scene, N x bands."""

        def pixels(boxes: Iterator[Box] | list[Box], step: int) -> np.ndarray:
            found = []
            for box in boxes:
                values, valid = self.read_raw(dataset, box)
                kept = values.reshape(-1, values.shape[2]) if valid is None else values[valid]
                found.append(kept[:: max(step, len(kept) // 4096) | 1].copy())
            return np.concatenate(found)

        found = pixels(spread(dataset.shape, _SAMPLE_SIDE, grid), 1)
        # Mostly nodata: the few valid pixels have to be searched for.
        is_too_few = len(found) < min(_ENOUGH_SAMPLES, math.prod(dataset.shape) // 8)
        return pixels(cut(dataset.shape, 512), 1) if is_too_few else found


def plan_decoding(
    dataset: Any,
    bands: Sequence[int] | None,
    value_range: Sequence[float] | None,
    nodata: float | None,
    warnings: list[str],
) -> Decoding:
    """Work out how to read `dataset`, from what the user said, its tags, and a sample of its values."""
    chosen = choose_bands(dataset, bands, warnings)
    first = chosen[0] - 1
    types = {dataset.dtypes[band - 1] for band in chosen}
    if len(types) > 1 or "complex" in dataset.dtypes[first]:
        raise InputError(f"{dataset.name} holds {' and '.join(types)} values: convert it with `gdal_translate -ot`")
    flags = dataset.mask_flag_enums[first]
    nodata = dataset.nodatavals[first] if nodata is None else nodata
    decoding = Decoding(
        path=dataset.name,
        bands=chosen,
        nodata=None if nodata is None or math.isnan(nodata) else nodata,
        alpha_band=_alpha_band(dataset, chosen),
        has_mask_band=MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags,
        is_float="float" in dataset.dtypes[first],
    )
    if len(set(chosen)) == 1 and dataset.colorinterp[first] == ColorInterp.palette:
        colours = dataset.colormap(chosen[0])
        return replace(decoding, palette=np.array([colours[i] for i in range(len(colours))], np.uint8).tobytes())
    if value_range:
        return replace(decoding, value_range=(value_range[0], value_range[1]))
    if types == {"uint8"}:
        bits = int(dataset.tags(chosen[0], ns="IMAGE_STRUCTURE").get("NBITS", 8))
        return replace(decoding, value_range=(0, 2**bits - 1))
    (low, high), is_black_guessed = choose_range(decoding.sample(dataset))
    if is_black_guessed:
        warnings.append(
            f"the values of {dataset.name} have an offset or haze, so black is guessed at {low:.4g} and white at "
            f"{high:.4g}; if you know better, pass --range"
        )
    return replace(decoding, value_range=(low, high))


def _alpha_band(dataset: Any, chosen: tuple[int, ...]) -> int | None:
    """Near-infrared is often tagged as alpha by mistake. True alpha is nearly all clear, or at one level."""
    tagged = [i for i in dataset.indexes if dataset.colorinterp[i - 1] == ColorInterp.alpha and i not in chosen]
    if not tagged:
        return None
    sample = Decoding(dataset.name, (tagged[0],)).sample(dataset, grid=3)
    return tagged[0] if ((sample == 0) | (sample == sample.max())).mean() > 0.5 else None

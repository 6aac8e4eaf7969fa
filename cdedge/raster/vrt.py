"""Lays several files out as one GDAL virtual raster."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.enums import ColorInterp, MaskFlags

from cdedge.errors import InputError
from cdedge.raster.gdal import open_input
from cdedge.raster.grid import Grid

Rect = tuple[float, float, float, float]  # left, top, width and height, in the virtual raster's pixels


@dataclass(frozen=True, slots=True)
class Header:
    """What is known of a file without reading its pixels."""

    path: Path
    grid: Grid
    dtype: str
    kinds: tuple[ColorInterp, ...]
    descriptions: tuple[str | None, ...]
    nodata: float | None
    has_mask: bool  # an alpha band or a mask band
    is_striped: bool
    is_result: bool  # a mask that cdedge wrote

    @classmethod
    def of(cls, path: Path) -> "Header":
        with open_input(path) as dataset:
            grid = Grid.of(dataset)
            if grid.control_points:
                raise InputError(f"{path} has only control points, so it cannot be joined to others: warp it first")
            return cls(
                path,
                grid,
                dataset.dtypes[0],
                dataset.colorinterp,
                dataset.descriptions,
                dataset.nodata,
                MaskFlags.per_dataset in dataset.mask_flag_enums[0],
                dataset.block_shapes[0][1] == dataset.width,
                dataset.count == 1 and "CDEDGE_RUN" in dataset.tags(),
            )

    def rect_on(self, grid: Grid) -> Rect | None:
        """None where its pixels are turned or flipped against the grid's."""
        assert grid.transform and self.grid.transform
        own, (height, width) = self.grid.transform, self.grid.shape
        if grid.crs and abs(own.c - grid.transform.c) > 180 and grid.crs.is_geographic:  # across the antimeridian
            own = own.translation(-360 * round((own.c - grid.transform.c) / 360), 0) * own
        step = ~grid.transform * own
        if min(step.a, step.e) <= 0 or max(abs(step.b) * height, abs(step.d) * width) > 0.05:
            return None
        # World files round their figures, and neighbours must still meet.
        edges = (step.c, step.f, step.c + step.a * width, step.f + step.e * height)
        left, top, right, bottom = (round(edge) if abs(edge - round(edge)) < 0.05 else edge for edge in edges)
        return left, top, right - left, bottom - top


class Piece(NamedTuple):
    header: Header
    band: int
    rect: Rect
    component: int = 0  # of its palette, from 1 for red


class Band(NamedTuple):
    pieces: Sequence[Piece]
    kind: ColorInterp = ColorInterp.undefined
    description: str | None = None
    nodata: float | None = None


def _source(piece: Piece, is_mask: bool = False) -> str:
    header, (height, width), (left, top, across, down) = piece.header, piece.header.grid.shape, piece.rect
    extra = f"<ColorTableComponent>{piece.component}</ColorTableComponent>" if piece.component else ""
    # Where tiles overlap, one's empty corner must not hide the other.
    if is_mask:
        extra = "<NODATA>0</NODATA>"
    elif header.nodata is not None:
        extra += f"<NODATA>{header.nodata!r}</NODATA>"
    elif header.has_mask:
        extra += "<UseMaskBand>true</UseMaskBand>"
    tag = "ComplexSource" if extra else "SimpleSource"
    is_scaled = (across, down) != (width, height)
    method = ' resampling="bilinear"' if is_scaled and not (is_mask or piece.component) else ""
    name = escape(os.path.abspath(header.path), quote=False)
    return (
        f"<{tag}{method}><SourceFilename>{name}</SourceFilename>"
        f"<SourceBand>{'mask,' if is_mask else ''}{piece.band}</SourceBand>"
        f'<SrcRect xOff="0" yOff="0" xSize="{width}" ySize="{height}"/>'
        f'<DstRect xOff="{left}" yOff="{top}" xSize="{across}" ySize="{down}"/>{extra}</{tag}>'
    )


def vrt_text(grid: Grid, bands: Sequence[Band], is_masked: bool = False) -> bytes:
    """With `is_masked`, a mask band tells where the first band's files have data."""
    place = grid.transform and ",".join(str(float(term)) for term in grid.transform.to_gdal())
    kind = typename_fwd[dtype_rev[np.result_type(*{band.pieces[0].header.dtype for band in bands}).name]]
    lines = [
        f'<VRTDataset rasterXSize="{grid.shape[1]}" rasterYSize="{grid.shape[0]}">',
        f"<SRS>{escape(grid.crs.to_wkt(), quote=False)}</SRS>" if grid.crs else "",
        f"<GeoTransform>{place}</GeoTransform>" if place else "",
    ]
    for number, band in enumerate(bands, 1):
        lines += [
            f'<VRTRasterBand dataType="{kind}" band="{number}"><ColorInterp>{band.kind.name}</ColorInterp>',
            f"<Description>{escape(band.description, quote=False)}</Description>" if band.description else "",
            "" if band.nodata is None else f"<NoDataValue>{band.nodata!r}</NoDataValue>",
            *map(_source, band.pieces),
            "</VRTRasterBand>",
        ]
    if is_masked:
        sources = (_source(piece, is_mask=True) for piece in bands[0].pieces)
        lines += ['<MaskBand><VRTRasterBand dataType="Byte">', *sources, "</VRTRasterBand></MaskBand>"]
    return "".join([*lines, "</VRTDataset>"]).encode()

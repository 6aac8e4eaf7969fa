"""Writes changes as polygons: a GeoPackage in the mask's CRS, or GeoJSON in WGS 84."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry import mapping
from shapely.geometry.polygon import orient

from cdedge.outputs.chunk import ChunkResult
from cdedge.outputs.polygons import PolygonJoiner
from cdedge.raster.grid import WGS84, change_crs
from cdedge.raster.scene import Scene

_FIELDS = ("area_m2", "confidence", "pixels")
_FEATURES_A_WRITE = 5000
_Feature = tuple[Any, float | None, float, int]


def _within_180(polygon: Any) -> Any:
    """As RFC 7946 asks: longitudes from -180 to 180, and a polygon that crosses the antimeridian cut in two."""
    west, _, east, _ = polygon.bounds
    if west >= -180 and east <= 180 and east - west < 180:
        return orient(polygon)
    whole = shapely.transform(polygon, lambda xy: xy - (360, 0) * np.rint((xy[:, :1] - east) / 360))
    parts = []
    for turn in (-360, 0, 360):
        cut = shapely.make_valid(translate(whole, turn)).intersection(shapely.box(-180, -90, 180, 90))
        parts += [
            orient(shapely.transform(part, lambda xy: xy.round(9))) for part in shapely.get_parts(cut) if part.area
        ]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)


class VectorWriter:
    def __init__(self, path: Path, scene: Scene, min_area: float) -> None:
        self._path, self._scene, self._min_area = path, scene, min_area
        self._is_geopackage = path.suffix.lower() == ".gpkg"
        self._joiner = PolygonJoiner(scene.grid.shape)
        self._ready: list[_Feature] = []
        self._written = 0

    def add(self, chunk: ChunkResult) -> None:
        top, left, bottom, right = chunk.box
        pixel_area = self._scene.pixel_area((left + right) / 2, (top + bottom) / 2)
        for change in self._joiner.add(chunk):
            area = pixel_area and round(change.pixels * pixel_area, 4)
            if (area or 0) >= self._min_area:
                confidence = round(float(change.probability_sum) / change.pixels, 4)
                self._ready.append((change.polygon(), area, confidence, change.pixels))
        if len(self._ready) >= _FEATURES_A_WRITE:
            self._flush()

    def finish(self) -> int:
        """Returns the number of polygons."""
        self._flush()
        if not self._is_geopackage:
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n]}\n")
        return self._written

    def _to_map(self, pixels: np.ndarray) -> np.ndarray:
        grid = self._scene.grid
        if not grid.is_placed:
            return pixels * (1, -1)  # a GIS draws a plain image below its x axis
        ground = grid.to_ground(pixels)
        return ground if self._is_geopackage else change_crs(ground, grid.crs, WGS84).round(9)

    def _flush(self) -> None:
        in_pixels = np.array([feature[0] for feature in self._ready], object)
        shapes = shapely.transform(in_pixels, self._to_map) if self._ready else []
        (self._append_geopackage if self._is_geopackage else self._append_geojson)(shapes)
        self._written += len(self._ready)
        self._ready = []

    def _append_geojson(self, shapes: Any) -> None:
        is_new = not self._path.exists()
        with self._path.open("a", encoding="utf-8") as file:
            file.write('{"type": "FeatureCollection", "features": [' if is_new else "")
            for index, (polygon, (_, *values)) in enumerate(zip(shapes, self._ready, strict=True), self._written):
                properties = dict(zip(_FIELDS, values, strict=True))
                geometry = mapping(_within_180(polygon))
                feature = {"type": "Feature", "properties": properties, "geometry": geometry}
                file.write((",\n" if index else "\n") + json.dumps(feature))

    def _append_geopackage(self, shapes: Any) -> None:
        from pyogrio import errors, raw

        crs = self._scene.grid.crs
        columns = [
            np.array([feature[index] for feature in self._ready], kind)
            for index, kind in enumerate((np.float64, np.float64, np.int64), 1)
        ]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                raw.write(
                    str(self._path),
                    shapely.to_wkb(np.array([orient(polygon) for polygon in shapes], object)),
                    columns,
                    _FIELDS,
                    layer="change",
                    driver="GPKG",
                    geometry_type="Polygon",
                    crs=crs.to_wkt() if crs else None,
                    append=self._path.exists(),
                    dataset_options={"VERSION": "1.2"},  # later versions make older QGIS warn
                )
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise OSError(f"GeoPackage: {error}") from error

"""All the outputs of one job, behind one door."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from cdedge.errors import InputError
from cdedge.job.chunks import ChunkPlan, ChunkResult
from cdedge.options import Outputs
from cdedge.outputs.preview import PreviewWriter
from cdedge.outputs.raster import RasterWriter
from cdedge.raster.scene import Scene
from cdedge.system.extras import require_extra

if TYPE_CHECKING:
    from cdedge.outputs.vector import VectorWriter


def check_writable(outputs: Outputs, scene: Scene) -> None:
    """Refuse, before the work, polygons that this scene or this install cannot give."""
    if outputs.vector is None:
        return
    is_geopackage = outputs.vector.suffix.lower() == ".gpkg"
    require_extra("vector", "--vector", "shapely", *(["pyogrio"] if is_geopackage else []))
    crs = scene.grid.crs
    if not is_geopackage and not (crs and (crs.is_geographic or crs.is_projected)):
        raise InputError("GeoJSON is in WGS 84, but the images have no CRS to convert from: give --vector a .gpkg")
    if outputs.min_area and not scene.metres:
        raise InputError("--min-area is in square metres, but the images have no scale: pass --resolution")


class Writers(ExitStack):
    """`drafts` gives the path to write for each output's flag."""

    def __init__(self, plan: ChunkPlan, outputs: Outputs, drafts: Mapping[str, Path]) -> None:
        super().__init__()
        scene, step = plan.scene, plan.thumbnail_step

        def raster(flag: str, dtype: str) -> RasterWriter:
            return self.enter_context(closing(RasterWriter(drafts[flag], scene.grid, plan.block, dtype, outputs.cog)))

        self._mask = raster("-o", "uint8")
        self._probability = raster("--prob", "float32") if outputs.prob else None
        self._preview = PreviewWriter(drafts["--preview"], scene, step) if step else None
        self._vector: VectorWriter | None = None
        if outputs.vector:
            from cdedge.outputs import vector

            self._vector = vector.VectorWriter(drafts["--vector"], scene, outputs.min_area)

    def add(self, chunk: ChunkResult) -> None:
        self._mask.add(chunk.box, chunk.mask)
        if self._probability and chunk.probability is not None:
            self._probability.add(chunk.box, chunk.probability)
        if self._preview:
            self._preview.add(chunk)
        if self._vector:
            self._vector.add(chunk)

    def finish_polygons(self) -> int | None:
        return self._vector.finish() if self._vector else None

    def finish(self, mask_tags: Mapping[str, str]) -> None:
        if self._preview:
            self._preview.finish()
        if self._probability:
            self._probability.finish({})
        self._mask.finish(mask_tags)

"""Keeps each released module importable under its old name, as the very same module object."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "cdedge.bench": "cdedge.diagnostics.bench",
    "cdedge.catalog": "cdedge.model.catalog",
    "cdedge.doctor": "cdedge.diagnostics.doctor",
    "cdedge.engine": "cdedge.job.engine",
    "cdedge.evaluation": "cdedge.datasets.evaluation",
    "cdedge.extras": "cdedge.system.extras",
    "cdedge.files": "cdedge.system.files",
    "cdedge.manifest": "cdedge.model.manifest",
    "cdedge.metrics": "cdedge.datasets.metrics",
    "cdedge.model_file": "cdedge.model.model_file",
    "cdedge.onnx_header": "cdedge.model.onnx_header",
    "cdedge.pairs": "cdedge.datasets.pairs",
    "cdedge.raster.reader": "cdedge.raster.reading.reader",
    "cdedge.raster.spool": "cdedge.raster.reading.spool",
    "cdedge.raster.warping": "cdedge.raster.reading.warping",
    "cdedge.sample": "cdedge.datasets.sample",
    "cdedge.stitch": "cdedge.inference.stitch",
    "cdedge.text_files": "cdedge.system.text_files",
    "cdedge.tiling": "cdedge.inference.tiling",
    "cdedge.timing": "cdedge.backends.timing",
}


class AliasImporter:
    """A finder and loader for `sys.meta_path`. Nothing is imported until an old name is asked for."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes a placeholder. Were the real module returned here, its `__spec__` would be overwritten."""

    def exec_module(self, placeholder: ModuleType) -> None:
        sys.modules[placeholder.__name__] = import_module(MOVED[placeholder.__name__])

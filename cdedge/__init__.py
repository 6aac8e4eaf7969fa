"""Change detection for aerial and satellite imagery: two images of one place in, a map of what changed out."""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cdedge.aliases import MOVED, AliasImporter
from cdedge.errors import CdedgeError, CdedgeWarning

if TYPE_CHECKING:
    from cdedge.detector import Detector

__version__ = "0.1.0"
__all__ = ["CdedgeError", "CdedgeWarning", "Detector", "__version__"]

# ONNX Runtime reads this once, as it starts, so it is set before any module of ours can import it.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

sys.meta_path.append(AliasImporter())


def __getattr__(name: str) -> Any:
    """Import `Detector` on first use, which keeps `cdedge --help` free of numpy and GDAL."""
    if name == "Detector":
        from cdedge.detector import Detector

        return Detector
    if f"cdedge.{name}" in MOVED:
        return import_module(f"cdedge.{name}")
    raise AttributeError(f"module 'cdedge' has no attribute {name!r}")

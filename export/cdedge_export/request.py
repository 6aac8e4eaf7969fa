"""What an export is asked to make, checked before any work. Needs no torch."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from cdedge.errors import ModelError
from cdedge.model.model_file import file_digest, open_model_file
from cdedge.system.files import check_output
from cdedge_calib.settings import Calibration

EXTRA_MODULES = ("torch", "onnx", "onnxscript", "safetensors", "polygraphy")
RECORD_KEY = "export"  # in the manifest


@dataclass(frozen=True)
class Request:
    name: str | None  # the network; None takes it from the weights
    weights: Path | None  # None for random weights
    precision: str = "fp32"
    calibration: Calibration | None = None  # for INT8, and only then

    @cached_property
    def source(self) -> dict[str, Any]:
        """All that decides the exported file. It is recorded in the manifest, and names no path."""
        source: dict[str, Any] = {
            "weights": file_digest(self.weights) if self.weights else f"random {self.name}",
            "precision": self.precision,
        }
        if self.calibration:
            from cdedge.datasets.pairs import find_pairs

            listing = [
                (pair.name, *(path and path.stat().st_size for path in (pair.pre, pair.post, pair.label)))
                for pair in find_pairs(self.calibration.data, labelled=False)
            ]
            source["pairs"] = hashlib.sha256(repr(listing).encode()).hexdigest()[:16]
            source |= {key: getattr(self.calibration, key) for key in ("tiles", "method", "budget", "target")}
        return source

    def check_output(self, path: Path, *, overwrite: bool) -> None:
        """An earlier result of this very request may be replaced without leave: nothing is lost by it."""
        inputs = [self.weights, *((self.calibration.data, self.calibration.cache) if self.calibration else ())]
        check_output(path, overwrite=overwrite or self._made(path), inputs=filter(None, inputs))

    def _made(self, path: Path) -> bool:
        try:
            record = open_model_file(path).manifest.extra.get(RECORD_KEY) if path.is_file() else None
        except ModelError:
            return False
        return isinstance(record, dict) and record.get("source") == self.source

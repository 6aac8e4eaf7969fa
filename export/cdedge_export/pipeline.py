"""One export from end to end: load, trace, convert, verify."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import onnx

from cdedge import __version__
from cdedge.errors import ModelError
from cdedge.model.manifest import METADATA_KEY, Manifest
from cdedge.model.model_file import file_digest
from cdedge_calib.quantise import quantise
from cdedge_calib.speed import cpu_speedup
from cdedge_export.half import to_half
from cdedge_export.probes import probe_batches
from cdedge_export.random_weights import random_network
from cdedge_export.request import RECORD_KEY, Request
from cdedge_export.trace import trace
from cdedge_export.verify import Verification, reference, verify
from cdedge_models.weights_file import load_weights

_INT8_CHECK_TILES = 8


@dataclass(frozen=True)
class Exported:
    model: onnx.ModelProto
    manifest: Manifest
    verification: Verification
    details: dict[str, Any]  # what only this precision has to report
    cpu_speedup: float | None  # of INT8 over FP32 on this machine


def export_model(request: Request, notify: Callable[[str], None]) -> Exported:
    """A verified graph with its manifest inside, or ModelError. It writes no model file."""
    source = request.source
    if request.weights:
        network, manifest = load_weights(request.weights, request.name)
        if file_digest(request.weights) != source["weights"]:
            raise ModelError(f"{request.weights} was replaced while it was read, as training does: try again")
    else:
        network, manifest = random_network(str(request.name))
    manifest = replace(manifest, precision=request.precision)
    *scenes, extremes = probe_batches(manifest)
    references = [reference(network, extremes, judge_mask=False)]
    if not request.calibration:
        references += [reference(network, batch) for batch in scenes]

    notify(f"Exporting {manifest.name} to ONNX")
    model = trace(network, manifest)
    details: dict[str, Any] = {}
    speedup = None
    if request.precision == "fp16":
        notify("Converting to FP16")
        model, kept = to_half(model, [scenes[0], extremes])
        details = {"float_nodes": len(kept)}
    elif request.calibration:
        quantised = quantise(model, manifest, request.calibration, notify)
        # INT8's ranges suit the user's imagery and not a synthetic scene, so its masks are judged on the former.
        references += [reference(network, tile.batch) for tile in quantised.tiles[:_INT8_CHECK_TILES]]
        speedup = cpu_speedup(model, quantised.model, quantised.tiles[0].batch)
        model = quantised.model
        details = {
            "int8_for": request.calibration.target,
            "calibration_tiles": len(quantised.tiles),
            "tiles_with_change": sum(tile.has_change for tile in quantised.tiles),
            "layers": quantised.layers,
            "float_layers": quantised.float_layers,
            "points_lost": quantised.points_lost,
        }

    notify("Checking against PyTorch")
    verification = verify(model, manifest, references)
    record = {"cdedge": __version__, "source": source, **asdict(verification), **details}
    manifest = replace(manifest, extra={**manifest.extra, RECORD_KEY: record})
    model.producer_name, model.producer_version = "cdedge", __version__
    onnx.helper.set_model_props(model, {METADATA_KEY: manifest.to_json()})
    return Exported(model, manifest, verification, details, speedup)

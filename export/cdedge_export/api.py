"""`cdedge_export.export`."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cdedge.errors import CdedgeWarning, OptionError
from cdedge.system.extras import require_extra

if TYPE_CHECKING:
    from torch import nn

    from cdedge_export.source import Source


def export(
    module: "nn.Module",
    path: str | Path,
    *,
    fp16: bool = False,
    int8: bool = False,
    calib: str | Path | None = None,
    calib_tiles: int | None = None,
    calib_method: str | None = None,
    calib_cache: str | Path | None = None,
    budget: float | None = None,
    int8_for: str | None = None,
    engine: bool | None = None,
    exporter: str | None = None,
    overwrite: bool = False,
    on_status: Callable[[str], None] = lambda message: None,
    **settings: Any,
) -> dict[str, Any]:
    """Write any PyTorch change network to `path` as a verified ONNX file that meets the model contract.

    The keywords are the flags of `cdedge export`, and `settings` those of `cdedge import`, such as `fit`, or
    `normalise` and `colours`. `exporter` insists on "torch.export" or "tracer". Returns what `--json` prints.
    """
    from cdedge_export.request import EXTRA_MODULES, Request, precision_settings

    require_extra("export", "cdedge_export.export()", *EXTRA_MODULES)
    from torch import nn

    from cdedge_export.deliver import deliver
    from cdedge_export.importing.adopt import adopt
    from cdedge_export.importing.settings import Settings
    from cdedge_export.importing.torch_module import EXPORTERS, convert_module
    from cdedge_models.network import ChangeNetwork

    if not isinstance(module, nn.Module):
        raise OptionError(f"export() takes a torch.nn.Module, not {type(module).__name__}: build the network first")
    if exporter not in (None, *EXPORTERS):
        raise OptionError(f"exporter must be one of {', '.join(EXPORTERS)}, not {exporter!r}")
    output, label = Path(path), type(module).__name__
    known = {"normalise": "0..255", "colours": "rgb", "dates": "pre-post"} if isinstance(module, ChangeNetwork) else {}
    chosen = Settings.from_keywords({"name": output.stem, **known, **settings})
    calibration = {
        "data": calib and Path(calib),
        "tiles": calib_tiles,
        "method": calib_method,
        "cache": calib_cache and Path(calib_cache),
        "budget": budget,
        "target": int8_for,
        **(asdict(chosen.reading) if int8 else {}),
    }
    request = Request(chosen.name, None, *precision_settings(fp16, int8, calibration, engine, output), is_import=True)
    chosen.require(label)  # before the slow conversion

    def open_source() -> "Source":
        converted = convert_module(module, chosen.tile_size, exporter, on_status)
        source = adopt(converted.model, label, chosen, on_status, converted.pytorch)
        report = {**source.report, "exporter": converted.exporter}
        return replace(source, report=report, warnings=converted.warnings + source.warnings)

    result = deliver(request, output, engine=engine, overwrite=overwrite, notify=on_status, open_source=open_source)
    for message in result["warnings"]:
        warnings.warn(message, CdedgeWarning, stacklevel=2)
    return result

"""What makes two runs the same job, so that one may resume or skip the other's work."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from cdedge.errors import CdedgeError
from cdedge.job.summary import RunResult
from cdedge.options import Outputs, ReadOptions
from cdedge.raster.inputs import open_input

_TAG = "CDEDGE_RUN"
FORMAT_VERSION = 1
# Later options count only where they are used, so that a mask finished before they existed is still known.
_FIRST_OPTIONS = ("bands", "post_bands", "value_range", "post_value_range", "nodata", "resolution", "coregister")


def _stamp(path: str) -> list[Any]:
    """Size and time of change. Hashing a mosaic would take as long as the job."""
    try:
        status = os.stat(path)
    except OSError:  # one of GDAL's virtual paths
        return [path]
    return [path, status.st_size, status.st_mtime_ns]


def job_identity(
    files: Sequence[Sequence[str]], model: Sequence[str], reading: ReadOptions, outputs: Outputs, **settings: Any
) -> dict[str, Any]:
    """Keys are the words that an error uses for what changed. Threads and batch size do not change the pixels.

    `files` are PRE's, POST's, and any of the area's.
    """
    defaults = asdict(ReadOptions())
    options = {name: v for name, v in asdict(reading).items() if name in _FIRST_OPTIONS or v != defaults[name]}
    wanted = {flag: os.path.realpath(path) for flag, path in outputs.by_flag().items()}
    identity = {
        "PRE": [_stamp(path) for path in files[0]],
        "POST": [_stamp(path) for path in files[1]],
        "the model": model,
        "the choice of outputs": [wanted, outputs.min_area, outputs.cog],
        **{f"the option '{name}'": value for name, value in {**options, **settings}.items()},
    }
    if area := [_stamp(path) for paths in files[2:] for path in paths]:
        identity["a file of --aoi or --exclude"] = area
    return json.loads(json.dumps(identity, default=lambda value: value.tolist()))


def _digest(identity: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()


def finished_tags(identity: dict[str, Any], result: RunResult) -> dict[str, str]:
    """Metadata by which a mask is later known as this job's. It holds no paths, since masks are passed on."""
    found = replace(result, output="", warnings=[], seconds=0, resumed_chunks=0).to_dict()
    return {_TAG: json.dumps({"format_version": FORMAT_VERSION, "job": _digest(identity), "result": found})}


def finished_result(mask: Path, identity: dict[str, Any]) -> RunResult | None:
    """The result recorded in `mask`, if this very job wrote it."""
    try:
        with open_input(mask) as dataset:
            record = json.loads(dataset.tags()[_TAG])
        if record["job"] != _digest(identity):
            return None
        known = {
            field.name: record["result"][field.name] for field in fields(RunResult) if field.name in record["result"]
        }
        return replace(RunResult(**known), output=str(mask), skipped=True)
    except (CdedgeError, KeyError, TypeError, ValueError):
        return None

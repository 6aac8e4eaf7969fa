"""The calibration cache: measured ranges and sensitivities, so that another method or budget costs little."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path

from cdedge.errors import InputError
from cdedge.system.files import atomic_path
from cdedge_calib.ranges import Range

FORMAT_VERSION = 1
_KIND = "cdedge calibration"


@dataclass
class CalibrationCache:
    graph: str  # digests of what was measured
    tiles: str
    ranges: dict[str, dict[str, Range]] = field(default_factory=dict)  # method -> tensor -> range
    rankings: dict[str, list[list[str]]] = field(default_factory=dict)  # "method/target" -> runs of layers, worst first

    def save(self, path: Path) -> None:
        with atomic_path(path) as partial:
            partial.write_text(json.dumps({"kind": _KIND, "format_version": FORMAT_VERSION, **asdict(self)}))


def load_cache(path: Path) -> CalibrationCache | None:
    """None where there is no file yet. Any file but a cache of this format is refused, so that it is not replaced."""
    if not path.exists():
        return None
    try:
        values = json.loads(path.read_bytes())
        if values["kind"] != _KIND:
            raise ValueError
        if (version := values["format_version"]) == FORMAT_VERSION:
            ranges = {
                method: {name: _range(*span) for name, span in spans.items()}
                for method, spans in values["ranges"].items()
            }
            rankings = {key: [list(map(str, run)) for run in runs] for key, runs in values["rankings"].items()}
            return CalibrationCache(values["graph"], values["tiles"], ranges, rankings)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError, IsADirectoryError) as error:
        raise InputError(f"{path} is not a whole calibration cache: delete it, or name another file") from error
    raise InputError(f"{path} has format version {version}; this cdedge reads {FORMAT_VERSION}: name another file")


def _range(low: float, high: float) -> Range:
    if not -math.inf < low <= 0 <= high < math.inf:
        raise ValueError
    return low, high

"""Which CPU backend is faster depends on the network and the processor, so `auto` times both, once."""

import hashlib
import json
import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from cdedge.backends.timing import time_in_new_process
from cdedge.errors import CdedgeError
from cdedge.model.model_file import ModelFile
from cdedge.system.files import atomic_path, cache_folder

FORMAT_VERSION = 1
_DEFAULT, _RIVAL = "onnxruntime", "openvino"
_CLEAR_WIN = 1.1  # the rival starts more slowly and takes more memory, and short timings are noisy


def processor_name() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def faster_cpu_backend(model: ModelFile, threads: int) -> str:
    """The verdict is cached for this model, processor, thread count and pair of runtime versions."""
    facts = (FORMAT_VERSION, model.digest(), processor_name(), threads, _version(_DEFAULT), _version(_RIVAL))
    record = cache_folder("backends") / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:24]}.json"
    try:
        speeds = json.loads(record.read_text())["mpx_per_second"]
        return _verdict(speeds)
    except (OSError, ValueError, KeyError, TypeError):
        pass
    try:
        with atomic_path(record) as partial:
            partial.touch()  # with nowhere to keep the verdict, every run would pay for a trial
            speeds = {name: _speed(name, model, threads) for name in (_DEFAULT, _RIVAL)}
            partial.write_text(json.dumps({"format_version": FORMAT_VERSION, "mpx_per_second": speeds}))
    except CdedgeError:
        return _DEFAULT
    return _verdict(speeds)


def _speed(backend: str, model: ModelFile, threads: int) -> float:
    try:
        return time_in_new_process(model.path, backend, threads=threads, seconds=0.5).mpx_per_second
    except CdedgeError:
        return 0.0


def _verdict(speeds: dict[str, float]) -> str:
    return _RIVAL if speeds[_RIVAL] > _CLEAR_WIN * speeds[_DEFAULT] else _DEFAULT

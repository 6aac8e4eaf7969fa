"""Exports weights on first use, for `cdedge run --model NAME` and `--model FILE.safetensors`."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from cdedge import __version__
from cdedge.errors import ModelError
from cdedge.model.manifest import Manifest
from cdedge.model.model_file import open_model_file
from cdedge.system.extras import require_extra
from cdedge.system.files import atomic_path, cache_folder
from cdedge_export.request import EXTRA_MODULES, Request
from cdedge_models.registry import find_weights


def export_cached(name_or_weights_path: str, notify: Callable[[str], None]) -> Path:
    """The FP32 ONNX file for these weights. Only the first call needs torch.

    A cached file with no reference answers is made again, where that can be done.
    Processes that race each export the same graph and publish it by an atomic rename, so no lock can go stale.
    """
    request = Request(None, find_weights(name_or_weights_path))
    path = cache_folder("models") / f"{request.source['weights'][:32]}-{__version__}.onnx"
    cached = _manifest(path)
    if cached and ("answers" in cached.extra or not cached.trained or not all(map(find_spec, EXTRA_MODULES))):
        return path
    require_extra("export", f"the first use of '{name_or_weights_path}'", *EXTRA_MODULES)
    from cdedge_export.pipeline import export_model

    notify(f"First use of {name_or_weights_path}: exporting it to {path.parent}")
    with atomic_path(path) as partial:
        partial.touch()  # a folder that cannot be written is reported before the work
        partial.write_bytes(export_model(request, lambda _: None).model.SerializeToString())
    return path


def _manifest(path: Path) -> Manifest | None:
    try:
        return open_model_file(path).manifest
    except ModelError:
        return None

"""The backends by name. None is imported until it is asked for."""

from importlib import import_module
from typing import TYPE_CHECKING

from cdedge.errors import OptionError

if TYPE_CHECKING:
    from cdedge.backends.base import Backend

_CLASSES = {
    "tensorrt": "TensorRTBackend",
    "cuda": "CudaBackend",
    "onnxruntime": "OnnxRuntimeBackend",
    "openvino": "OpenVinoBackend",
}
BACKEND_NAMES = tuple(_CLASSES)
GPU_BACKENDS = ("tensorrt", "cuda")


def backend_class(name: str) -> "type[Backend]":
    if name not in _CLASSES:
        raise OptionError(f"no backend is called '{name}': choose from auto, {', '.join(BACKEND_NAMES)}")
    return getattr(import_module(f"cdedge.backends.{name}"), _CLASSES[name])


def default_batch(name: str) -> int:
    """A CPU is fastest while a tile's activations stay near its caches; a GPU needs more work at once."""
    return 4 if name in GPU_BACKENDS else 1

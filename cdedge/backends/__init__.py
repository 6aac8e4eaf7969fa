"""Inference backends by name, and the choice that `auto` makes. Importing this module is cheap."""

from importlib import import_module
from typing import TYPE_CHECKING

from cdedge.errors import BackendError, OptionError

if TYPE_CHECKING:
    from cdedge.backends.base import Backend
    from cdedge.model.model_file import ModelFile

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


def choose_backend(name: str, model: "ModelFile", threads: int) -> str:
    """Resolve `auto`, or check a backend that is asked for by name: it is never replaced by another."""
    if model.is_plan:
        if name not in ("auto", "tensorrt"):
            raise OptionError(f"{model.path} is a TensorRT plan, which {name} cannot run: give the ONNX file")
        name = "tensorrt"
    if name != "auto":
        if reason := backend_class(name).unavailable_reason():
            raise BackendError(f"the {name} backend is unavailable: {reason}")
        return name
    for candidate in () if model.manifest.is_cpu_int8 else GPU_BACKENDS:
        if backend_class(candidate).unavailable_reason() is None:
            return candidate
    if backend_class("openvino").unavailable_reason():
        return choose_backend("onnxruntime", model, threads)

    from cdedge.backends.trial import faster_cpu_backend

    return faster_cpu_backend(model, threads)

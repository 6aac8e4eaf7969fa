"""OpenVINO on the CPU."""

import sys
from importlib.util import find_spec
from queue import SimpleQueue
from typing import Any

import numpy as np

from cdedge.backends.base import Backend, BackendOptions, cpu_streams
from cdedge.errors import ModelError, one_line
from cdedge.model.model_file import ModelFile
from cdedge.system.extras import install_hint

_TELEMETRY = "openvino_telemetry"


def import_openvino() -> Any:
    """Importing OpenVINO sends an event, unless its telemetry package cannot be imported at that moment."""
    before = sys.modules.get(_TELEMETRY)
    sys.modules[_TELEMETRY] = None  # type: ignore[assignment]
    try:
        import openvino
    finally:
        del sys.modules[_TELEMETRY]
        if before is not None:
            sys.modules[_TELEMETRY] = before
    return openvino


class OpenVinoBackend(Backend):
    name = "openvino"

    def __init__(self, model: ModelFile, options: BackendOptions) -> None:
        super().__init__(model, options)
        self.streams = cpu_streams(options.threads)
        settings = {
            "INFERENCE_PRECISION_HINT": "f32",  # some CPUs would default to bfloat16, and give other masks
            "INFERENCE_NUM_THREADS": options.threads,
            "NUM_STREAMS": str(self.streams),
            "ENABLE_CPU_PINNING": False,
        }
        if model.manifest.precision == "int8" and not model.manifest.is_cpu_int8:
            # OpenVINO's integer kernels give wrong answers, silently, for TensorRT's form of INT8.
            settings["LP_TRANSFORMS_MODE"] = False
        try:
            core = import_openvino().Core()
            graph = core.read_model(str(model.path))
            if side := model.manifest.tile_size:  # a graph with no free size compiles to faster code
                graph.reshape({name: [1, side, side, 3] for name in ("pre", "post")})
            compiled = core.compile_model(graph, "CPU", settings)
        except RuntimeError as error:
            raise ModelError(f"OpenVINO cannot load {model.path} ({one_line(error)}): try another --backend") from error
        self._idle: SimpleQueue[Any] = SimpleQueue()
        for _ in range(self.streams):
            self._idle.put(compiled.create_infer_request())

    @classmethod
    def unavailable_reason(cls) -> str | None:
        return None if find_spec("openvino") else f"OpenVINO is not installed: {install_hint('openvino')}"

    def infer(self, pre: np.ndarray, post: np.ndarray) -> np.ndarray:
        if self.model.manifest.tile_size and len(pre) > 1:
            return np.concatenate(list(map(self.infer, pre[:, None], post[:, None])))
        request = self._idle.get()
        try:
            request.start_async({"pre": pre, "post": post}, share_inputs=True)
            request.wait()
            return request.get_tensor("change").data.copy()
        except RuntimeError as error:
            raise self.failure(pre.shape, error) from error
        finally:
            self._idle.put(request)

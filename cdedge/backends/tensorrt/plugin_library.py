"""Where the attention plugin's library lives, and how TensorRT is given it."""

import os
from pathlib import Path
from threading import Lock
from types import ModuleType

from cdedge.backends.tensorrt.bindings import failure, shared_logger
from cdedge.errors import BackendError
from cdedge.system.files import cache_folder

# As in kernels/plugin/attention_plugin.h.
PLUGIN_NAME, PLUGIN_VERSION, PLUGIN_NAMESPACE = "CdedgeAttention", "1", "cdedge"
LIBRARY_NAME = "libcdedge_attention.so"

_loading = Lock()


def library_path() -> Path:
    return Path(os.environ.get("CDEDGE_PLUGIN") or cache_folder("plugin") / LIBRARY_NAME).absolute()


def find_library() -> Path | None:
    path = library_path()
    return path if path.is_file() else None


def load_library(trt: ModuleType) -> None:
    """Register the plugin for the rest of the process, in the registry that all builders and runtimes search."""
    registry = trt.get_plugin_registry()

    identity = (PLUGIN_NAME, PLUGIN_VERSION, PLUGIN_NAMESPACE)
    with _loading:
        if registry.get_creator(*identity) is not None:
            return
        shared_logger(trt).errors.clear()  # not finding it yet is no error
        if (path := find_library()) is None:
            raise BackendError(
                f"the attention plugin is needed, but {library_path()} is missing: run `cdedge build-plugin`"
            )
        registry.load_library(str(path))
        if registry.get_creator(*identity) is None:
            raise failure(trt, f"load the attention plugin from {path}", "run `cdedge build-plugin`")

"""PyTorch, or another toolbox's ONNX, to verified ONNX that meets the model contract."""

from cdedge_export.api import export

__all__ = ["export"]

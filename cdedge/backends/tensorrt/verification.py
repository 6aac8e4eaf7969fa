"""Checks a built engine against the ONNX graph on the CPU: a graph that is sound there can still overflow on a GPU."""

from collections.abc import Callable

import numpy as np

from cdedge.backends.tensorrt.plan_file import Profile
from cdedge.datasets.sample import make_scene
from cdedge.errors import BackendError, ModelError, one_line
from cdedge.model.model_file import ModelFile

Infer = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Precision -> the lowest F1 between the two masks, and the largest mean difference in probability.
LIMITS = {"fp32": (0.99, 0.005), "fp16": (0.98, 0.01), "int8": (0.95, 0.02)}
_SCENE_SIDE = 512
_FEWEST_CHANGED = 500  # pixels; below this, a few at the threshold would decide the score


class Verifier:
    """Runs the reference once, for any number of engines."""

    def __init__(self, model: ModelFile, profile: Profile) -> None:
        self._model, self._profile = model, profile
        multiple = model.manifest.size_multiple
        side = min(max(_SCENE_SIDE // multiple * multiple, profile.min_side), profile.max_side)
        scenes = [make_scene(size=max(side, _SCENE_SIDE), seed=seed) for seed in range(2)]
        self._pre, self._post = (np.stack([scene[date][:side, :side] for scene in scenes]) for date in range(2))
        self._expected = run_on_cpu(model, self._pre, self._post)

    def check(self, infer: Infer) -> float | None:
        """Agreement on the changed class, or None where there is too little of it. Raises BackendError."""
        found = infer(self._pre, self._post)
        self._require_finite(found, "a sample scene")
        for name, (pre, post) in self._extremes().items():
            self._require_finite(infer(pre, post), name)

        manifest = self._model.manifest
        lowest_agreement, largest_difference = LIMITS[manifest.precision]
        wanted, got = self._expected > manifest.threshold, found > manifest.threshold
        agreement = None
        if manifest.trained and (total := wanted.sum() + got.sum()) >= _FEWEST_CHANGED:
            agreement = float(2 * (wanted & got).sum() / total)
            if agreement < lowest_agreement:
                raise self._refusal(f"agrees on {agreement:.1%} of the change, below {lowest_agreement:.0%}")
        if not (difference := np.abs(found - self._expected).mean()) <= largest_difference:
            raise self._refusal(f"differs in probability by {difference:.3f} on average, over {largest_difference}")
        return agreement

    def _extremes(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The inputs likeliest to overflow, and both ends of the plan's range of shapes."""
        black, white = np.zeros_like(self._pre[:1]), np.full_like(self._pre[:1], 255)
        saturated = np.where(self._pre[:1] > self._pre.mean(), white, black)
        low, high = self._profile.min_side, self._profile.max_side
        largest = np.resize(self._pre, (self._profile.max_batch, high, high, 3))
        return {
            "black tiles": (black, black),
            "white tiles": (white, white),
            "a black and a white tile": (black, white),
            "saturated tiles": (saturated, ~saturated),
            "the smallest window": (self._pre[:1, :low, :low], self._post[:1, :low, :low]),
            "the largest batch": (largest, ~largest),
        }

    def _require_finite(self, probability: np.ndarray, case: str) -> None:
        if not np.isfinite(probability).all():
            raise self._refusal(f"gives NaN or infinity on {case}")

    def _refusal(self, fault: str) -> BackendError:
        return BackendError(
            f"the engine for '{self._model.manifest.name}' {fault}, so it was not kept: "
            "export at a higher precision, or use another --backend"
        )


def run_on_cpu(model: ModelFile, pre: np.ndarray, post: np.ndarray) -> np.ndarray:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    # The graph as written: fused INT8 kernels round differently, and saturate on some CPUs.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.enable_cpu_mem_arena = False  # a Jetson's builder needs this memory next
    try:
        session = onnxruntime.InferenceSession(model.path, options, providers=["CPUExecutionProvider"])
        feeds = ({"pre": first[None], "post": second[None]} for first, second in zip(pre, post, strict=True))
        return np.concatenate([session.run(["change"], feed)[0] for feed in feeds])
    except Exception as error:  # ONNX Runtime's errors share no base class
        raise ModelError(f"ONNX Runtime cannot run {model.path} ({one_line(error)}): export it again") from error

"""Checks a built engine before it is kept: a graph that is sound on a CPU can still overflow on a GPU."""

import warnings

import numpy as np

from cdedge.backends.examination import Examination, Infer, Shape, WrongAnswerError
from cdedge.backends.reference import Reference
from cdedge.backends.tensorrt.builder import STREAMS
from cdedge.backends.tensorrt.plan_file import Profile
from cdedge.errors import CdedgeWarning, ModelError
from cdedge.model.model_file import ModelFile

_EXTREME_SIDE = 512


class Verifier:
    """Serves any number of engines. ONNX Runtime is loaded only for a shape that the model holds no answers for."""

    def __init__(self, model: ModelFile, profile: Profile) -> None:
        self._model, self._profile = model, profile
        largest = Shape(profile.max_batch, profile.max_side, profile.max_side)
        self._examination = Examination.up_to(model, largest)
        if gap := self._examination.gap:
            message = f"no engine for {model.path} can be checked at {largest} pixels: {gap}"
            if not self._examination.cases:
                raise ModelError(message)
            warnings.warn(message, CdedgeWarning, stacklevel=2)

    def check(self, infer: Infer) -> float | None:
        """Agreement on the changed class, or None where there is none of it. Raises BackendError.

        `infer` must take the plan's optimisation profiles in turn, as PlanRunner does.
        """
        try:
            agreement = self._examination.run(infer, STREAMS, self._model.manifest.threshold)
            for name, pair in self._extremes().items():
                if not all(np.isfinite(infer(*pair)).all() for _ in range(STREAMS)):
                    raise WrongAnswerError(f"gives NaN or infinity on {name}")
        except WrongAnswerError as error:
            raise WrongAnswerError(
                f"the engine for '{self._model.manifest.name}' {error}, so it was not kept: "
                "export at a higher precision, or use another --backend"
            ) from None
        return agreement

    def _extremes(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The inputs likeliest to overflow."""
        low, high = self._profile.min_side, self._profile.max_side
        side = min(max(_EXTREME_SIDE // low, 1) * low, high)
        drawn = self._examination.cases[0].answers.probe.draw([0], side, side)[1]
        black, white = np.zeros_like(drawn), np.full_like(drawn, 255)
        saturated = np.where(drawn > np.median(drawn, (1, 2), keepdims=True), white, black)
        return {
            "black tiles": (black, black),
            "white tiles": (white, white),
            "a black and a white tile": (black, white),
            "saturated tiles": (saturated, ~saturated),
        }


def run_on_cpu(model: ModelFile, pre: np.ndarray, post: np.ndarray) -> np.ndarray:
    return Reference(model.path, model.manifest).run(pre, post)

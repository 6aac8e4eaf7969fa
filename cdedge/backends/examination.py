"""Which batches a backend is tried on, and whether its output for them is the model's reference answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cdedge.backends.reference import Reference, output_fault
from cdedge.errors import BackendError, ModelError
from cdedge.model.answers import Answers
from cdedge.model.model_file import ModelFile

Infer = Callable[[np.ndarray, np.ndarray], np.ndarray]
_OBLONG_HEIGHT = 256


class WrongAnswerError(BackendError):
    """A backend ran a model, and gave other answers than the model's own."""


class Shape(NamedTuple):
    batch: int
    height: int
    width: int

    def __str__(self) -> str:
        return " x ".join(map(str, self))


@dataclass(frozen=True)
class Case:
    shape: Shape
    answers: Answers  # they have a sheet for this shape

    def compare(self, infer: Infer, first_tile: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The cells that were found and those expected. Raises WrongAnswerError with a phrase that names no subject."""
        batch, height, width = self.shape
        probe, sheet = self.answers.probe, self.answers.sheet_for(height, width)
        assert sheet is not None
        tiles = sheet.tiles(batch, first_tile)
        pre, post = probe.draw(tiles, height, width)
        output = infer(pre, post)
        if fault := output_fault(output, pre.shape, bounded=False):
            raise WrongAnswerError(f"{fault}, on a batch of {self.shape} pixels")
        found, expected = sheet.pair(output, tiles, probe.period)
        if (error := sheet.worst_block(found - expected)) > (limit := sheet.limit(height, width)):
            raise WrongAnswerError(
                f"gave wrong answers on a batch of {self.shape} pixels "
                f"(off by {error:.2g} in probability, where rounding explains {limit:.2g})"
            )
        return found, expected


@dataclass(frozen=True)
class Examination:
    cases: list[Case]  # the smallest first
    gap: str | None  # why the largest shape is not among them

    @classmethod
    def up_to(cls, model: ModelFile, largest: Shape) -> "Examination":
        """From the model's own answers where they speak for `largest`; else ONNX Runtime makes up the rest."""
        stored, shapes = model.answers, _shapes(model, largest)
        cases = [Case(shape, stored) for shape in shapes if stored and stored.sheet_for(*shape[1:])]
        if cases and cases[-1].shape == largest:
            return cls(cases, None)
        if model.is_plan:
            return cls(cases, "it holds no answers for that size")
        missing = [shape for shape in reversed(shapes) if shape not in {case.shape for case in cases}]
        try:
            reference = Reference(model.path, model.manifest, stored.probe if stored else None)
            fresh = reference.for_shapes(missing)
        except (BackendError, ModelError) as error:
            return cls(cases, f"it holds no answers for that size, and {error}")
        cases += [Case(shape, fresh) for shape in reversed(missing) if fresh.sheet_for(*shape[1:])]
        return cls(cases, None)

    def run(self, infer: Infer, lanes: int, threshold: float = 0.5) -> float | None:
        """F1 of the changed cells, or None where there are none. Raises WrongAnswerError.

        Each case runs `lanes` times in a row, on other tiles each time, for a backend whose lanes take turns.
        """
        common = total = 0
        for index, case in enumerate(self.cases):
            for lane in range(lanes):
                found, expected = case.compare(infer, index + lane)
                # Stored answers are rounded, which must not move a cell across the threshold.
                found = np.where(np.abs(found - expected) < 1 / 255, expected, found)
                got, wanted = found >= threshold, expected >= threshold
                common, total = common + int((got & wanted).sum()), total + int(got.sum() + wanted.sum())
        return 2 * common / total if total else None


def smallest_case(model: ModelFile, largest: Shape) -> Case | None:
    """One that takes a few milliseconds, if the model carries any."""
    side = model.manifest.size_multiple
    if model.manifest.tile_size or not model.answers or side > min(64, *largest[1:]):
        return None
    return Case(Shape(1, side, side), model.answers) if model.answers.sheet_for(side, side) else None


def _shapes(model: ModelFile, largest: Shape) -> list[Shape]:
    """The smallest window, each that has a sheet, an oblong one in a part batch, and last the largest."""
    batch, height, width = largest
    multiple = model.manifest.tile_size or model.manifest.size_multiple
    sizes = [(sheet.height, sheet.width) for sheet in model.answers.sheets] if model.answers else []
    oblong = min(_OBLONG_HEIGHT + multiple, height - multiple, width - multiple) // multiple * multiple
    shapes = [
        Shape(1, multiple, multiple),
        Shape(batch, multiple, multiple),
        *(Shape(1, *size) for size in sorted(sizes)),
        Shape(max(batch - 1, 1), oblong, width),
    ]
    allowed = [shape for shape in shapes if not (shape.height % multiple or shape.width % multiple)]
    fitting = [shape for shape in allowed if 0 < shape.height <= height and shape.width <= width]
    return [*(shape for shape in dict.fromkeys(fitting) if shape != largest), largest]

"""What a user can say about a network that its graph does not show. Free of heavy imports, for the command line."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from cdedge.cli.shared_options import take_reading
from cdedge.errors import OptionError
from cdedge.options import ReadOptions

Triple = tuple[float, ...]  # for red, green and blue
_IMAGENET_MEAN, _IMAGENET_STD = (123.675, 116.28, 103.53), (58.395, 57.12, 57.375)
# The mean and deviation of each, for pixels of 0 to 255. The commonest is first, and wins a tie.
NORMALISATIONS: dict[str, tuple[Triple, Triple]] = {
    "imagenet": (_IMAGENET_MEAN, _IMAGENET_STD),
    "-1..1": ((127.5,) * 3, (127.5,) * 3),
    "0..1": ((0.0,) * 3, (255.0,) * 3),
    "0..255": ((0.0,) * 3, (1.0,) * 3),
    "caffe": ((123.68, 116.779, 103.939), (1.0,) * 3),
}
COLOURS = ("rgb", "bgr")
DATES = ("pre-post", "post-pre")
OUTPUT_KINDS = ("logits", "probabilities", "classes", "distance")
OTHER_RUNTIMES = ("openvino", "tensorrt")
_CHOICES = {"normalise": tuple(NORMALISATIONS), "colours": COLOURS, "dates": DATES, "output_kind": OUTPUT_KINDS}
_WHOLE_NUMBERS = {
    "fit_tiles": (1, 4096),
    "unchanged_class": (0, 255),
    "tile_size": (16, 16384),
    "margin": (0, 4096),
    "size_multiple": (1, 1024),
}


def flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


@dataclass(frozen=True)
class Normalisation:
    flags: str  # that choose it
    mean: Triple  # of pixels from 0 to 255
    std: Triple

    @classmethod
    def named(cls, name: str) -> "Normalisation":
        return cls(f"--normalise {name}", *NORMALISATIONS[name])

    @classmethod
    def of(cls, mean: Sequence[float], std: Sequence[float]) -> "Normalisation":
        words = (",".join(f"{value:g}" for value in values) for values in (mean, std))
        return cls("--mean {} --std {}".format(*words), tuple(mean), tuple(std))


@dataclass(frozen=True)
class Settings:
    """The flags of `cdedge import`; docs/import.md describes each. None leaves it to the graph, or to `fit`."""

    fit: Path | None = None
    fit_tiles: int | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)  # of the pairs in `fit`
    normalise: str | None = None
    mean: Sequence[float] | None = None
    std: Sequence[float] | None = None
    colours: str | None = None
    dates: str | None = None
    head: str | int | None = None
    output_kind: str | None = None
    unchanged_class: int | None = None
    threshold: float | None = None
    tile_size: int | None = None
    margin: int | None = None
    size_multiple: int | None = None
    resolution: float | None = None
    name: str | None = None
    terms: str = ""
    training_data: str = ""
    ignore_runtime: Sequence[str] = ()

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Settings":
        """With the fields of `ReadOptions` among them, but for `resolution`, which is the model's."""
        others = {key: value for key, value in keywords.items() if key != "resolution"}
        reading = take_reading(others)
        if unknown := set(others) - ({item.name for item in fields(cls)} - {"reading"}):
            raise OptionError(f"there is no setting called {min(unknown)!r}: see docs/import.md")
        others["fit"] = Path(others["fit"]) if others.get("fit") else None
        return cls(**others, reading=reading, resolution=keywords.get("resolution"))

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if getattr(self, key) not in (None, *choices):
                raise OptionError(f"{flag(key)} must be one of {', '.join(choices)}, not {getattr(self, key)!r}")
        for key, (low, high) in _WHOLE_NUMBERS.items():
            if (value := getattr(self, key)) is not None and not (type(value) is int and low <= value <= high):
                raise OptionError(f"{flag(key)} must be a whole number from {low} to {high}, not {value!r}")
        if not set(self.ignore_runtime) <= set(OTHER_RUNTIMES):
            raise OptionError(f"--ignore-runtime takes a list from {', '.join(OTHER_RUNTIMES)}")
        if self.threshold is not None and not 0 < self.threshold < math.inf:
            raise OptionError(f"--threshold must be above 0, not {self.threshold}")
        if self.tile_size and self.size_multiple:
            raise OptionError("--tile-size and --size-multiple conflict: give one")
        if not self.fit and self.fit_tiles:
            raise OptionError("--fit-tiles is for --fit: add that, or leave it out")
        if not all(isinstance(text, str) for text in (self.name or "", self.terms, self.training_data)):
            raise OptionError("--name, --terms and --training-data take text")
        ReadOptions(resolution=self.resolution)
        self.normalisation()

    def require(self, label: str, others: Sequence[str] = (), *, is_normalised: bool = False) -> None:
        """Without `fit`, raise unless the flags say how to feed the network, and no `others` are needed."""
        needed = []
        if not (is_normalised or self.normalisation()):
            needed.append(f"--normalise {'|'.join(NORMALISATIONS)} (or --mean and --std)")
        if not self.colours:
            needed.append(f"--colours {'|'.join(COLOURS)}")
        if not self.fit and (needed or others):
            raise OptionError(
                f"{label} does not show how it is to be fed and read: give --fit DIR with a few labelled pairs, "
                f"or give {', '.join([*needed, *others])}"
            )

    def normalisation(self) -> Normalisation | None:
        """`mean` and `std` apply after `normalise`. Without that, their size shows the scale that they are on."""
        if self.mean is None and self.std is None:
            return Normalisation.named(self.normalise) if self.normalise else None
        if self.mean is None or self.std is None:
            raise OptionError("--mean and --std go together: give both")
        mean, std = _triple("--mean", self.mean), _triple("--std", self.std)
        if min(std) <= 0:
            raise OptionError("--std must be above 0")
        if self.normalise not in (None, "0..1", "0..255"):
            raise OptionError(
                f"--normalise {self.normalise} has its own mean and deviation: leave out one or the other"
            )
        scale = self.normalise or ("0..255" if max(*mean, *std) > 1 else "0..1" if max(mean) > 0 else None)
        if scale is None:
            raise OptionError("this --mean and --std suit either scale: add --normalise 0..1 or --normalise 0..255")
        gain = 255 if scale == "0..1" else 1
        return Normalisation.of([gain * value for value in mean], [gain * value for value in std])


def _triple(name: str, values: Sequence[float]) -> Triple:
    if len(values) not in (1, 3) or not all(map(math.isfinite, values)):
        raise OptionError(f"{name} takes one number, or one each for red, green and blue")
    return tuple(map(float, values)) * (3 // len(values))

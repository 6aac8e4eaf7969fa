"""Chooses the values that each date shows as black and as white."""

from collections.abc import Sequence

import numpy as np

from cdedge.raster.decoding import Decoding
from cdedge.raster.notices import Notice
from cdedge.raster.sampling import Window
from cdedge.raster.values import choose_range


def choose_tones(
    decodings: Sequence[Decoding],
    is_range_given: Sequence[bool],
    windows: Sequence[Window],
    keep_tones: bool,
    warnings: list[str],
) -> tuple[Decoding, ...]:
    chosen = list(decodings)
    for index, decoding in enumerate(decodings):
        if windows and not is_range_given[index] and windows[0].dates[index].dtype != np.uint8:
            (low, high), is_guessed = choose_range(np.concatenate([w.values(index, 3) for w in windows], 1))
            chosen[index] = decoding.with_ranges((low, high))
            if is_guessed:
                text = (
                    f"the values of {decoding.path} have an offset or haze, so black is guessed at {low:.4g} and "
                    f"white at {high:.4g}; if you know better, pass --range"
                )
                warnings.append(Notice("black", text))
    return tuple(chosen)

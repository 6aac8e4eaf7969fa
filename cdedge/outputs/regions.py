"""Connected regions of a mask, in pixel coordinates. Pixels connect by their sides, not their corners."""

from typing import Any

import cv2
import numpy as np
from affine import Affine
from rasterio import features

# GDAL warns of an identity transform, so shapes are traced one pixel off, which callers undo or ignore.
_ORIGIN = Affine.translation(1, 1)


def trace_regions(changed: np.ndarray) -> tuple[list[dict[str, Any]], np.ndarray]:
    """For a bool H x W array: each region's GeoJSON outline, one pixel off, and an image that numbers them from 1."""
    if not changed.any():
        return [], np.zeros(changed.shape, np.int32)
    count, numbers = cv2.connectedComponents(changed.view(np.uint8), connectivity=4)
    # Tracing costs by the pixel, so lines that repeat the one before are left out, and put back in the coordinates.
    rows, columns = (
        np.flatnonzero(np.concatenate([[True], differs.any(axis), [True]]))
        for axis, differs in ((1, changed[1:] != changed[:-1]), (0, changed[:, 1:] != changed[:, :-1]))
    )
    kept = numbers.take(rows[:-1], 0).take(columns[:-1], 1)
    xs, ys = ([0.0, *(edges + 1.0).tolist()] for edges in (columns, rows))
    shapes: list[dict[str, Any]] = [{}] * (count - 1)
    for shape, number in features.shapes(kept, kept > 0, 4, _ORIGIN):
        rings = [[(xs[int(x)], ys[int(y)]) for x, y in ring] for ring in shape["coordinates"]]
        shapes[int(number) - 1] = {"type": "Polygon", "coordinates": rings}
    return shapes, numbers

"""Files of polygons for tests."""

import numpy as np
import shapely
from pyogrio import raw
from rasterio import features, warp

from support.scenes import CRS, PLACE


def outlines(mask, crs=CRS, place=PLACE, mask_crs=CRS):
    traced = (shape for shape, _ in features.shapes(mask.astype(np.uint8), mask > 0, transform=place))
    return [shapely.geometry.shape(s if crs == mask_crs else warp.transform_geom(mask_crs, crs, s)) for s in traced]


def write_polygons(path, shapes, crs=CRS, **fields):
    path.parent.mkdir(parents=True, exist_ok=True)
    wkb, values = shapely.to_wkb(np.array(shapes, object)), [np.array(values) for values in fields.values()]
    raw.write(str(path), wkb, values, list(fields), geometry_type="Unknown", crs=crs)
    return path

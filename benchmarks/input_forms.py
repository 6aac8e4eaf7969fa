"""F1 points lost when the scenes come in forms that need resampling or rescaling. The tests cover the exact forms."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from affine import Affine
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT

from cdedge import Detector
from cdedge.datasets.metrics import Confusion
from common import labelled_scenes, parser, print_table, resize, run_files, write_geotiff

Writer = Callable[[Path, np.ndarray], Path]


def sensor(top: float, kind: str, offset: float = 0) -> Writer:
    """Noise fills the gaps between the 8-bit levels, as in a real sensor's values."""

    def write(path: Path, image: np.ndarray) -> Path:
        noise = np.random.default_rng(0).random(image.shape, np.float32)
        return write_geotiff(path, ((image + noise) * (top / 256) + offset).astype(kind))

    return write


def warped(crs: str, move: Affine | None = None, side: int | None = None) -> Writer:
    def write(path: Path, image: np.ndarray) -> Path:
        with rasterio.open(write_geotiff(path.with_name("source.tif"), image)) as source:
            grid = {"transform": source.transform * move, "width": side, "height": side} if move else {}
            with WarpedVRT(source, crs=crs, add_alpha=True, resampling=Resampling.cubic, **grid) as view:
                rasterio.shutil.copy(view, path, "GTiff")
        return path

    return write


def scaled(zoom: float) -> Writer:
    return lambda path, image: write_geotiff(path, resize(image, zoom), 0.5 / zoom)


def main() -> None:
    options = parser(__doc__).parse_args()
    both = {
        "clean": write_geotiff,
        "11-bit": sensor(2048, "uint16"),
        "reflectance, 0 to 10,000": sensor(10_000, "int16"),
        "dark reflectance, 0 to 3,000": sensor(3000, "uint16"),
        "offset, 1,000 to 4,000": sensor(3000, "uint16", 1000),
        "float, 0 to 1": sensor(1, "float32"),
        "0.25 m pixels": scaled(2),
    }
    post_only = {
        "POST 12-bit": sensor(4096, "uint16"),
        "POST in degrees": warped("EPSG:4326"),
        "POST in Web Mercator": warped("EPSG:3857"),
        "POST rotated by 20 degrees": warped("EPSG:32614", Affine.rotation(20) * Affine.translation(-10, -360), 1340),
        "POST at 0.8 m": scaled(0.625),
    }
    forms = {name: (write, write) for name, write in both.items()}
    forms |= {name: (write_geotiff, write) for name, write in post_only.items()}
    scenes, scores = labelled_scenes(options), {}
    with Detector() as detector:
        for name, (first, second) in forms.items():
            total = Confusion()
            for pre, post, label in scenes:
                files = [first(options.work / "a.tif", pre), second(options.work / "b.tif", post)]
                mask = run_files(detector, files, options.work)
                zoom = len(mask) // len(label)
                total += Confusion.of(mask, label.repeat(zoom, 0).repeat(zoom, 1))
            scores[name] = total.f1
    rows: list[list[object]] = [[name, f"{100 * (scores['clean'] - f1):.2f}"] for name, f1 in scores.items()]
    print_table(["form", "F1 points lost"], rows[1:])


if __name__ == "__main__":
    main()

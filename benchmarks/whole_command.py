"""Whole-command speed and memory of `cdedge run` on mosaics, against a PyTorch loop and the machine's floor.

--large adds scenes of ten times the pixels, which take about 3 GB of disk each.
"""

import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import rasterio

from cdedge import Detector
from cdedge.backends.base import usable_cores
from cdedge.backends.timing import time_in_new_process
from cdedge.inference.tiling import cut
from cdedge.model.catalog import resolve_model
from cdedge.raster.gdal import window_of
from common import CDEDGE, Cost, describe_machine, measure, mosaic, parser, print_table, warm

SIDE = 8192
LARGE = {"wide": (SIDE, 10 * SIDE, True), "tall": (10 * SIDE, SIDE, True), "wide-striped": (SIDE, 10 * SIDE, False)}


def decode_seconds(paths: list[Path]) -> float:
    """Both files, each block once, on all cores."""
    cores = usable_cores()

    def decode(share: int) -> None:
        for path in paths:
            with rasterio.open(path) as dataset:
                for box in list(cut(dataset.shape, 1024))[share::cores]:
                    dataset.read(window=window_of(box))

    start = time.perf_counter()
    with rasterio.Env(GDAL_CACHEMAX=32 << 20), ThreadPoolExecutor(cores) as pool:
        list(pool.map(decode, range(cores)))
    return time.perf_counter() - start


def bare_seconds(model: Path, backend: str) -> float:
    """The model alone over the same pixels, with no margins."""
    timing = time_in_new_process(model, backend, threads=usable_cores(), seconds=3)
    return SIDE**2 / 1e6 / timing.mpx_per_second


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--large", nargs="+", choices=LARGE, default=[])
    arguments.add_argument("--repeats", type=int, default=3)
    options = arguments.parse_args()
    shapes = {"tiled": (SIDE, SIDE, True), "striped": (SIDE, SIDE, False)}
    shapes |= {name: LARGE[name] for name in options.large}
    files = {
        name: mosaic(options.data / "val", options.work, h, w, tiled=tiled) for name, (h, w, tiled) in shapes.items()
    }
    ours, theirs = options.work / "cdedge.tif", options.work / "pytorch.tif"
    with Detector() as detector:
        backend = detector.backend
    print(f"{describe_machine()}; nano on {backend}\n")

    def run(name: str) -> Cost:
        warm(*files[name])
        return measure(*CDEDGE, "run", *files[name], "-o", ours, "--overwrite")

    rounds = []
    for _ in range(options.repeats):  # interleaved, so that drift in the machine's speed touches all alike
        striped, tiled = run("striped"), run("tiled")
        loop = measure(sys.executable, Path(__file__).with_name("pytorch_loop.py"), "nano", *files["tiled"], theirs)
        floor = decode_seconds(files["tiled"]) + bare_seconds(resolve_model("nano", print).path, backend)
        rounds.append((tiled, striped, loop, Cost(floor, 0)))
    with rasterio.open(ours) as first, rasterio.open(theirs) as second:
        if (differing := np.mean(first.read() != second.read())) > 1e-5:
            sys.exit(f"the baseline's mask differs from ours in {differing:.4%} of the pixels")

    costs = {
        name: Cost(statistics.median(cost.seconds for cost in column), max(cost.peak_mb for cost in column))
        for name, column in zip(("tiled", "striped", "PyTorch loop", "floor"), zip(*rounds, strict=True), strict=True)
    }
    costs |= {name: run(name) for name in list(shapes)[2:]}
    base = costs["tiled"]
    rows: list[list[object]] = [
        [name, f"{cost.seconds:.1f}", f"{cost.seconds / base.seconds:.2f}"]
        + ([f"{cost.peak_mb:.0f}", f"{cost.peak_mb / base.peak_mb:.2f}"] if cost.peak_mb else ["", ""])
        for name, cost in costs.items()
    ]
    print_table(["run", "seconds", "x tiled", "peak MB", "x tiled"], rows)
    print(f"\ncdedge run takes {base.seconds / costs['floor'].seconds:.2f}x the floor")


if __name__ == "__main__":
    main()

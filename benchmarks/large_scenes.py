"""Time and memory of `cdedge run` on ten times the pixels. Each large pair takes about 3 GB of disk."""

import statistics

from common import CDEDGE, Cost, describe_machine, measure, parser, print_table, warm
from mosaics import mosaic, repeated
from stand_ins import write_free_model

SIDE = 8192
SHAPES = {"wide": (1, 10), "tall": (10, 1), "wide-striped": (1, 10)}  # times down and across


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--shapes", nargs="+", choices=SHAPES, default=["wide", "tall"])
    arguments.add_argument("--model", choices=("nano", "free"), default="nano", help="free leaves only cdedge's work")
    options = arguments.parse_args()
    model = write_free_model(options.work / "free.onnx") if options.model == "free" else options.model
    scenes = options.data / "val"
    files = {"base": mosaic(scenes, options.work, SIDE, SIDE)}
    for name in options.shapes:
        down, across = SHAPES[name]
        if name.endswith("striped"):
            files[name] = mosaic(scenes, options.work, down * SIDE, across * SIDE, tiled=False)
        else:
            files[name] = [repeated(path, down, across) for path in files["base"]]
    print(f"{describe_machine()}; {options.model} on onnxruntime\n")

    def run(name: str) -> Cost:
        warm(*files[name])
        flags = "--model", model, "--backend", "onnxruntime", "-o", options.work / "mask.tif", "--overwrite"
        return measure(*CDEDGE, "run", *files[name], *flags)

    first, costs, last = run("base"), {name: run(name) for name in options.shapes}, run("base")
    base = Cost(*(statistics.mean(pair) for pair in ((first.seconds, last.seconds), (first.peak_mb, last.peak_mb))))
    rows: list[list[object]] = [
        [
            name,
            f"{c.seconds:.1f}",
            f"{c.seconds / base.seconds:.2f}",
            f"{c.peak_mb:.0f}",
            f"{c.peak_mb / base.peak_mb:.2f}",
        ]
        for name, c in ({f"{SIDE} x {SIDE}": base} | costs).items()
    ]
    print_table(["scene", "seconds", "ratio", "peak MB", "ratio"], rows)


if __name__ == "__main__":
    main()

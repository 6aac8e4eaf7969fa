"""`cdedge export`."""

from pathlib import Path
from typing import Any

import click

from cdedge.cli.console import json_option, note, print_json, warn
from cdedge.errors import OptionError
from cdedge.system.extras import require_extra
from cdedge_calib.settings import METHODS, TARGETS, Calibration

_PATH = click.Path(path_type=Path)
_CALIBRATION_FLAGS = {
    "data": "--calib",
    "tiles": "--calib-tiles",
    "method": "--calib-method",
    "cache": "--calib-cache",
    "budget": "--budget",
    "target": "--int8-for",
}


@click.command()
@click.option("--model", required=True, metavar="NAME", help="A network (see `cdedge models`), or a weights file.")
@click.option("--weights", type=_PATH, help="Weights from `cdedge train`.  [default: the bundled ones]")
@click.option("--random-weights", is_flag=True, help="Export untrained weights, for timing only.")
@click.option("--fp16", is_flag=True, help="Half precision, for GPUs.")
@click.option("--int8", is_flag=True, help="8-bit integers. Needs --calib.")
@click.option("--calib", "data", type=_PATH, metavar="DIR", help="Pairs to calibrate on, labelled or not.")
@click.option(
    "--calib-tiles",
    "tiles",
    type=click.IntRange(2, 4096),
    help=f"How many tiles to calibrate on.  [default: {Calibration.tiles}]",
)
@click.option(
    "--calib-method",
    "method",
    type=click.Choice(METHODS),
    help=f"How ranges are chosen.  [default: {Calibration.method}]",
)
@click.option("--calib-cache", "cache", type=_PATH, help="Keep the calibration in this file.  [default: in the cache]")
@click.option(
    "--budget",
    type=click.FloatRange(0, 100),
    metavar="POINTS",
    help=f"F1 points INT8 may lose; sensitive layers stay in float to hold it.  [default: {Calibration.budget}]",
)
@click.option(
    "--int8-for",
    "target",
    type=click.Choice(TARGETS),
    help=f"Where the INT8 model is to be fast.  [default: {Calibration.target}]",
)
@click.option(
    "--engine/--no-engine",
    default=None,
    help="Insist on a TensorRT plan, or skip it.  [default: build one if possible]",
)
@click.option("-o", "--output", type=_PATH, metavar="F.onnx", help="[default: NAME-PRECISION.onnx]")
@click.option("--overwrite", is_flag=True, help="Replace a file that this same export did not make.")
@json_option
def export(
    model: str,
    weights: Path | None,
    random_weights: bool,
    fp16: bool,
    int8: bool,
    engine: bool | None,
    output: Path | None,
    overwrite: bool,
    as_json: bool,
    **calibration: Any,
) -> None:
    """Export a network to verified ONNX, and to a TensorRT plan where there is a GPU."""
    from cdedge_export.request import EXTRA_MODULES, Request
    from cdedge_models.registry import NETWORKS, find_weights, get_spec

    given = {key: value for key, value in calibration.items() if value is not None}
    _check_options(fp16, int8, given, engine, output)
    if weights and random_weights:
        raise OptionError("--weights and --random-weights conflict: give one")
    if weights or random_weights:
        get_spec(model)
    request = Request(
        name=model if model in NETWORKS else None,
        weights=None if random_weights else find_weights(weights or model),
        precision="fp16" if fp16 else "int8" if int8 else "fp32",
        calibration=Calibration(**given) if int8 else None,
    )
    require_extra("export", "`cdedge export`", *EXTRA_MODULES)
    from cdedge_export.deliver import deliver, describe

    result = deliver(request, output, engine=engine, overwrite=overwrite, notify=note)
    for message in result["warnings"]:
        warn(message)
    if as_json:
        print_json(result)
    else:
        click.echo(describe(result))


def _check_options(fp16: bool, int8: bool, given: dict[str, Any], engine: bool | None, output: Path | None) -> None:
    if fp16 and int8:
        raise OptionError("--fp16 and --int8 conflict: give one")
    if given and not int8:
        raise OptionError(f"{_CALIBRATION_FLAGS[next(iter(given))]} is for INT8: add --int8, or leave it out")
    if int8 and "data" not in given:
        raise OptionError("--int8 needs --calib DIR, a folder of pairs like those it will run on")
    if not given.get("budget", 0) >= 0:  # click's range lets NaN through
        raise OptionError("--budget must be a number from 0 to 100")
    if engine and given.get("target") == "cpu":
        raise OptionError("--engine and --int8-for cpu conflict: TensorRT cannot build the CPU's form of INT8")
    if output and output.suffix.lower() != ".onnx":
        raise OptionError(f"-o must name an .onnx file, not '{output}'; a plan is written beside it")

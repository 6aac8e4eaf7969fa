"""`cdedge eval`."""

from pathlib import Path
from typing import Any

import click

from cdedge.cli.console import json_option, print_json, print_table, progress_bar, warn
from cdedge.cli.shared_options import FILE, model_options, open_detector, reading_options


@click.command()
@click.option("--data", required=True, type=FILE, metavar="DIR", help="Labelled pairs: a folder or a list file.")
@model_options
@reading_options
@click.option("--errors", type=FILE, metavar="DIR", help="Write pictures: white hit, red false alarm, green miss.")
@click.option("--overwrite", is_flag=True, help="Replace pictures that exist.")
@json_option
def eval(data: Path, errors: Path | None, overwrite: bool, as_json: bool, **flags: Any) -> None:
    """Score a model on labelled pairs."""
    from cdedge.datasets.evaluation import evaluate
    from cdedge.datasets.pairs import find_pairs, find_split
    from cdedge.options import ReadOptions

    pairs = find_pairs(data)
    with open_detector(flags) as detector, progress_bar("Scoring") as update:
        scores = evaluate(
            detector, pairs, ReadOptions(**flags), pictures=errors, overwrite=overwrite, on_progress=update
        )
    if split := find_split(data, "train"):
        scores["warnings"].append(f"the pairs of {split} were scored too: give --data one split's list file")
    for message in scores["warnings"]:
        warn(message)
    if as_json:
        print_json(scores)
        return
    click.echo(f"{scores['model']} on {len(pairs)} pairs, threshold {scores['threshold']:g}, {scores['backend']}")
    keys = ("precision", "recall", "f1", "iou", "oa", "kappa")
    print_table(
        ("", "precision", "recall", "F1", "IoU", "OA", "kappa"),
        (
            (label, *(f"{scores[prefix + key]:.4f}" if prefix + key in scores else "" for key in keys))
            for label, prefix in (("pixels", ""), ("objects", "object_"))
        ),
    )

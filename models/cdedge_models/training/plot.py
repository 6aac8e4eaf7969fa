"""Draws a run's loss and validation scores."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from cdedge.system.files import atomic_path

Curve = Sequence[Sequence[float]]  # points, as step and value
LOSS = "loss"


def save_plot(curves: Mapping[str, Curve], path: Path) -> None:
    """`LOSS` goes above, and every other curve is an F1 below."""
    figure = Figure(figsize=(7, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    for name, points in curves.items():
        (above if name == LOSS else below).plot(*zip(*points, strict=True), marker=".", label=name.replace("$", r"\$"))
    above.set(ylabel="training loss")
    below.set(xlabel="step", ylabel="validation F1")
    below.legend(below.lines, [line.get_label() for line in below.lines])
    for axes in (above, below):
        axes.grid(alpha=0.3)
    with atomic_path(path) as partial:
        figure.savefig(partial, format="png")

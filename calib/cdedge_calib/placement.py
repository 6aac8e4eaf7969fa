"""Which layers and tensors each target should have in INT8. docs/int8.md gives the sources of TensorRT's rules."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from cdedge_calib.layers import Layer

_GROUP_MULTIPLE = 4  # of a group's channels, in and out, which TensorRT's INT8 convolution needs
_NARROW = 16  # channels; with fewer, in or out, a layer saves less than its conversions cost


class Placement(NamedTuple):
    quantised: set[str]  # every tensor with a Q/DQ pair, which INT8 layers read through it
    shared: set[str]  # those of them that all other nodes read through it too


def worthwhile(layers: Sequence[Layer], target: str) -> list[Layer]:
    """Those of `layers` that are safe and gain something in INT8, given that the rest of the network is float."""
    if target == "cpu":
        return list(layers)
    kept = [layer for layer in layers if layer.inputs and not _has_odd_groups(layer)]
    has_wide = any(min(layer.channels) >= _NARROW for layer in kept)  # else the narrow ones are all that INT8 can be
    while True:
        read = {name for layer in kept for name in layer.inputs}
        written = {name for layer in kept for name in _results(layer)}
        left = [layer for layer in kept if _pays(layer, read, written, has_wide)]
        if len(left) == len(kept):
            return kept
        kept = left


def _has_odd_groups(layer: Layer) -> bool:
    return layer.groups > 1 and not layer.is_depthwise and any(count % _GROUP_MULTIPLE for count in layer.channels)


def _results(layer: Layer) -> set[str]:
    """What a convolution's own kernel can write: TensorRT fuses a residual addition and a ReLU into it."""
    return {*layer.outputs, *(residual.total for residual in layer.residuals)}


def _pays(layer: Layer, read: set[str], written: set[str], has_wide: bool) -> bool:
    """`read` and `written` are the inputs and the results of all INT8 layers."""
    if layer.is_depthwise:  # builds have failed on one that ends in anything but INT8, by way of a ReLU at most
        return read.issuperset(layer.outputs)
    if has_wide and min(layer.channels) < _NARROW:
        return bool(read.intersection(_results(layer)) or written.intersection(layer.inputs))
    return True


def place(chosen: Collection[Layer], target: str) -> Placement:
    inputs = {name for layer in chosen for name in layer.inputs}
    if target == "cpu":  # an integer kernel needs its output quantised too, and no reader of the float tensor
        quantised = inputs.union(*(layer.outputs for layer in chosen))
        return Placement(quantised, quantised)

    # A convolution with a residual addition writes the type of the skip. So the skip and the total are INT8 together,
    # where either is wanted so anyway. Between float layers, as around a layer norm, both stay float.
    written = {name for layer in chosen for name in _results(layer)}
    ends: set[str] = set()
    for skip, total in (residual for layer in chosen for residual in layer.residuals):
        if total in inputs or skip in inputs & written:
            ends |= {skip, total}
    # One float reader would have an INT8 kernel write float, for a separate pass to quantise.
    return Placement(inputs | ends, (inputs & written) | ends)

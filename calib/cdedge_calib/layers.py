"""Finds what can be held in INT8."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from onnx import GraphProto, NodeProto, TensorProto

from cdedge_calib.graph import attribute, consumers

_LEAST_TABLE = 4096  # values; a smaller constant is not worth its extra node


class Residual(NamedTuple):
    """An addition that alone reads a convolution's output."""

    skip: str  # its other operand
    total: str  # its result, taken after a ReLU that follows directly


@dataclass(frozen=True)
class Layer:
    """One stored weight with every node that uses it, so that both dates are quantised alike."""

    name: str
    weight: str
    size: int
    axis: int | None  # of the output channels; None for a table that is added, which is only stored in INT8
    nodes: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]  # of convolutions only, taken after a ReLU that follows directly
    is_depthwise: bool
    groups: int = 1
    channels: tuple[int, int] = (0, 0)  # in and out, of one group
    residuals: tuple[Residual, ...] = ()


def channel_axis(node: NodeProto, rank: int) -> int | None:
    """Which axis of a node's weight, its second input, counts output channels. None where it has no such weight."""
    if node.op_type == "Conv":
        return 0
    if node.op_type == "ConvTranspose" and attribute(node, "group", 1) == 1:
        return 1
    if node.op_type in ("MatMul", "Gemm") and rank == 2:
        return 0 if attribute(node, "transB", 0) else 1
    return None


def find_layers(graph: GraphProto) -> list[Layer]:
    """In running order. Products of two computed tensors, as in attention, have no weight and stay in float."""
    shapes = {item.name: tuple(item.dims) for item in graph.initializer if item.data_type == TensorProto.FLOAT}
    read_by = consumers(graph)

    def sole_reader(name: str, *op_types: str) -> NodeProto | None:
        readers = [node for node in read_by[name] if node.op_type != "Shape"]
        return readers[0] if len(readers) == 1 and readers[0].op_type in op_types else None

    def after_activation(name: str) -> str:
        return relu.output[0] if (relu := sole_reader(name, "Relu", "Clip")) else name

    def residuals(convolutions: list[NodeProto]) -> Iterator[Residual]:
        for (output,) in (node.output for node in convolutions):
            if add := sole_reader(output, "Add"):
                (skip,) = set(add.input) - {output}
                if skip not in shapes:
                    yield Residual(skip, after_activation(add.output[0]))

    layers = []
    for weight in dict.fromkeys(name for node in graph.node for name in node.input if name in shapes):
        shape, users = shapes[weight], read_by[weight]
        axes = {channel_axis(node, len(shape)) if node.input[1:2] == [weight] else None for node in users}
        common = (users[0].name, weight, math.prod(shape))
        names = tuple(node.name for node in users)
        if len(axes) == 1 and None not in axes:
            inputs = tuple(node.input[0] for node in users)
            if any(name in shapes for name in inputs):
                continue
            convolutions = [node for node in users if node.op_type == "Conv"]
            outputs = tuple(after_activation(node.output[0]) for node in convolutions)
            axis, groups = axes.pop() or 0, attribute(users[0], "group", 1)
            channels = shape[1 - axis], shape[axis] // groups
            is_depthwise = groups > 1 and channels == (1, 1)
            added = tuple(residuals(convolutions))
            layers.append(Layer(*common, axis, names, inputs, outputs, is_depthwise, groups, channels, added))
        elif math.prod(shape) >= _LEAST_TABLE and all(node.op_type == "Add" for node in users):
            layers.append(Layer(*common, None, names, (), (), False))
    return layers


def tensor_groups(layers: list[Layer]) -> list[list[str]]:
    """The tensors that may be quantised, in groups that share one scale: the two dates' copies of a tensor."""
    links: defaultdict[str, set[str]] = defaultdict(set)
    for names in (
        names for layer in layers for names in (layer.inputs, layer.outputs, *zip(*layer.residuals, strict=True))
    ):
        group = set(names).union(*(links[name] for name in names))
        links.update(dict.fromkeys(group, group))
    return [list(group) for group in sorted({tuple(sorted(group)) for group in links.values()})]

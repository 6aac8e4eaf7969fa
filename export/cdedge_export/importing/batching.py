"""Frees a batch size that an exporter has written into a graph's constants."""

from typing import Any

import numpy as np
import onnxscript.optimizer
from onnx import ModelProto, NodeProto, helper

from cdedge_calib.graph import add_constant, attribute, constants, editable_copy, producers, replace_nodes
from cdedge_export.importing.geometry import tensor_shapes

_TO_THE_END = 2**30  # from here up, a Slice's bound means the end of the axis


def with_free_batch(model: ModelProto, inputs: list[np.ndarray], *, is_fixed_size: bool) -> ModelProto:
    """Takes the batch to lead each tensor that depends on the images, which is usual but not sure: check the result.

    `inputs` are of a batch that the graph takes.
    """
    if is_fixed_size:  # every computed shape becomes a constant
        model = editable_copy(model)
        for port, array in zip(model.graph.input, inputs, strict=True):
            port.CopyFrom(helper.make_tensor_value_info(port.name, port.type.tensor_type.elem_type, array.shape))
        model = onnxscript.optimizer.optimize(model)
    model = editable_copy(model)
    shapes = tensor_shapes(model, inputs, ("Reshape",))
    graph = model.graph
    stored, made_by = constants(graph), producers(graph)
    nodes = [helper.make_node("Shape", [graph.input[0].name], ["batch.size"], start=0, end=1)]

    def constant(value: object) -> str:
        return add_constant(graph, f"batch.{len(graph.initializer)}", np.array(value, np.int64))

    def emit(operator: str, *names: str, **attributes: Any) -> str:
        nodes.append(helper.make_node(operator, names, [f"batch.step{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    def scaled(values: np.ndarray, chosen: np.ndarray) -> str:
        """`values`, with the `chosen` ones in proportion to the batch."""
        grown = emit("Div", emit("Mul", constant(values * chosen), "batch.size"), constant([len(inputs[0])]))
        return emit("Add", grown, constant(values * ~chosen))

    def lead_scaled(name: str) -> str:
        if name in stored:
            return scaled(stored[name], (np.arange(len(stored[name])) == 0) & (stored[name] > 0))
        joined = made_by.get(name)
        if joined is not None and joined.op_type == "Concat" and joined.input[0] in stored:
            return emit("Concat", lead_scaled(joined.input[0]), *joined.input[1:], axis=0)
        return name

    def free(node: NodeProto) -> None:
        source = made_by.get(node.input[0])
        is_batch_first = source is None or source.op_type != "Transpose" or attribute(source, "perm", [1])[0] == 0
        if node.op_type == "Reshape" and is_fixed_size and shapes[node.output[0]]:
            node.input[1] = constant([-1, *shapes[node.output[0]][1:]])
        elif node.op_type == "Reshape":
            node.input[1] = lead_scaled(node.input[1])
        elif node.op_type == "Resize" and len(node.input) == 4 and attribute(node, "axes") is None:
            node.input[3] = lead_scaled(node.input[3])
        elif node.op_type == "Expand" and len(stored.get(node.input[1], ())) > 1 and len(inputs[0]) > 1:
            node.input[1] = lead_scaled(node.input[1])
        # Siamese networks often pass both dates through as one batch, and part them afterwards.
        elif node.op_type == "Split" and is_batch_first and attribute(node, "axis", 0) == 0:
            node.input[1:] = [
                scaled(stored[name], stored[name] > 0) if name in stored else name for name in node.input[1:]
            ]
        elif node.op_type == "Slice" and is_batch_first and all(name in stored for name in node.input[1:]):
            axes = stored[node.input[3]] if len(node.input) > 3 else np.arange(len(stored[node.input[1]]))
            if 0 in axes:
                bounds = (stored[name] for name in node.input[1:3])
                node.input[1:3] = [scaled(ends, (axes == 0) & (np.abs(ends) < _TO_THE_END)) for ends in bounds]

    from_images = {port.name for port in graph.input}
    for node in graph.node:
        if node.op_type != "Shape" and from_images.intersection(node.input):
            if node.input[0] in from_images:
                free(node)
            from_images.update(node.output)
        nodes.append(node)
    replace_nodes(graph, nodes)
    return model

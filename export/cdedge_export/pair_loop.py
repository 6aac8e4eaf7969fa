"""Gives a graph that takes only one pair at a time a free batch, by looping over the pairs."""

from onnx import ModelProto, TensorProto, helper
from onnx.helper import make_node

from cdedge_calib.graph import attribute, copy_model

_NAME = "each_pair"
_DATES = ("pre", "post")


def with_loop(single: ModelProto) -> ModelProto:
    """`single` meets the contract at a batch of 1, and begins by casting its inputs."""
    model = copy_model(single)
    graph = model.graph
    inner = {name: f"{name}.batch_of_1" for name in (*_DATES, "change")}
    _rename(model, inner)
    axis = helper.make_tensor("", TensorProto.INT64, [1], [0])
    body = helper.make_graph(
        [
            make_node("Constant", [], [f"{_NAME}.axis"], value=axis),
            *(make_node("Unsqueeze", [f"{date}.one", f"{_NAME}.axis"], [inner[date]]) for date in _DATES),
            *graph.node,
            make_node("Squeeze", [inner["change"], f"{_NAME}.axis"], ["change.one"]),
        ],
        _NAME,
        [helper.make_tensor_value_info(f"{date}.one", TensorProto.FLOAT, None) for date in _DATES],
        [helper.make_tensor_value_info("change.one", TensorProto.FLOAT, None)],
    )
    for port, whole in zip((*body.input, *body.output), (*graph.input, *graph.output), strict=True):
        port.type.tensor_type.shape.dim.extend(whole.type.tensor_type.shape.dim[1:])
    del graph.node[:], graph.value_info[:]
    # TensorRT takes uint8 only at an input, so the casts come before the loop.
    graph.node.extend(
        make_node("Cast", [date], [f"{date}.all"], f"{date}.all", to=TensorProto.FLOAT) for date in _DATES
    )
    graph.node.append(
        make_node("Scan", [f"{date}.all" for date in _DATES], ["change"], _NAME, body=body, num_scan_inputs=2)
    )
    return model


def without_loop(model: ModelProto) -> ModelProto | None:
    """What `with_loop` was given, so that it can be converted; or None for any other graph."""
    if model.graph.node[-1].name != _NAME:
        return None
    single = copy_model(model)
    del single.graph.node[:]
    single.graph.node.extend(attribute(model.graph.node[-1], "body").node[3:-1])
    _rename(single, {f"{name}.batch_of_1": name for name in (*_DATES, "change")})
    return single


def _rename(model: ModelProto, names: dict[str, str]) -> None:
    for node in model.graph.node:
        node.input[:] = [names.get(name, name) for name in node.input]
        node.output[:] = [names.get(name, name) for name in node.output]

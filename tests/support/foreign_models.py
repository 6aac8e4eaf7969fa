"""One small network in the forms that other toolboxes export, and its answer worked out in NumPy."""

import numpy as np
import onnx
from onnx import numpy_helper, parser

_RANDOM = np.random.default_rng(0)
_WIDE = _RANDOM.normal(0, 0.2, (8, 6, 3, 3)).astype(np.float16).astype(np.float32)  # the same in FP16
_NARROW = _RANDOM.normal(0, 1, (1, 8, 1, 1)).astype(np.float16).astype(np.float32)

# The ports, and the nodes that make `x`, N x 6 x H x W, of them.
INPUTS = {
    "two": ("{t}[{n},3,{s}] a, {t}[{n},3,{s}] b", "x = Concat<axis=1>(a, b)"),
    "named": ("{t}[{n},3,{s}] img_after, {t}[{n},3,{s}] img_before", "x = Concat<axis=1>(img_before, img_after)"),
    "six": ("{t}[{n},6,{s}] images", "x = Identity(images)"),
    "stacked": (
        "{t}[{n},2,3,{s}] images",
        "a = Gather<axis=1>(images, first) b = Gather<axis=1>(images, second) x = Concat<axis=1>(a, b)",
    ),
    "two last": (
        "{t}[{n},{s},3] pre, {t}[{n},{s},3] post",
        "c = Concat<axis=3>(pre, post) x = Transpose<perm=[0,3,1,2]>(c)",
    ),
    "bytes": (
        "uint8[{n},{s},6] images",
        "c = Transpose<perm=[0,3,1,2]>(images) d = Cast<to=1>(c) x = Div(d, white)",
    ),
    # Both dates as one batch, parted by constants, as a Siamese network traced at a batch of 1 is.
    "one batch": (
        "{t}[{n},3,{s}] a, {t}[{n},3,{s}] b",
        "c = Concat<axis=0>(a, b) d = Reshape(c, flat) e = Reshape(d, square) f = Slice(e, at0, at1, at0)"
        "g = Slice(e, at1, at2, at0) x = Concat<axis=1>(f, g)",
    ),
    # As tokens, with the batch second: no rewriting of constants can follow that.
    "tokens": (
        "{t}[{n},6,{s}] images",
        "c = Transpose<perm=[2,3,0,1]>(images) d = Reshape(c, tokens) e = Relu(d) f = Neg(d) g = Relu(f) h = Sub(e, g)"
        "i = Transpose<perm=[1,2,0]>(h) x = Reshape(i, whole)",
    ),
    "one date": ("{t}[{n},3,{s}] a, {t}[{n},3,{s}] b", "x = Concat<axis=1>(a, a)"),
    "one image": ("{t}[{n},3,{s}] a", "x = Concat<axis=1>(a, a)"),
}
_TWO = "low = Sub(logit, logit) two = Concat<axis=1>(low, logit) "
# The ports, and the nodes that make them of `logit`, N x 1 x H x W.
OUTPUTS = {
    "logit": ("{t}[?,?,?,?] logit", ""),
    "probability": ("{t}[?,?,?] y", "p = Sigmoid(logit) y = Gather<axis=1>(p, first)"),
    "two logits": ("{t}[?,?,?,?] two", _TWO),
    "softmax last": ("{t}[?,?,?,?] y", _TWO + "last = Transpose<perm=[0,2,3,1]>(two) y = Softmax<axis=3>(last)"),
    "three": ("{t}[?,?,?,?] y", _TWO + "both = Concat<axis=1>(logit, two) y = LogSoftmax<axis=1>(both)"),
    "classes": ("int64[?,?,?] y", _TWO + "y = ArgMax<axis=1, keepdims=0>(two)"),
    "distance": ("{t}[?,?,?,?] y", "y = ReduceL2<axes=[1]>(logit)"),
    "unclear": ("{t}[?,?,?,?] y", "y = Softplus(logit)"),
    "quarter": ("{t}[?,?,?,?] y", "y = AveragePool<kernel_shape=[4,4], strides=[4,4]>(logit)"),
    "heads": (
        "{t}[?,?,?,?] side, {t}[?,?,?,?] score, {t}[?,?,?,?] logit",
        "side = Sin(logit) score = GlobalMaxPool(logit)",
    ),
    "score": ("{t}[?,?,?,?] y", "y = GlobalAveragePool(logit)"),
    "cropped": ("{t}[?,?,?,?] y", "y = MaxPool<kernel_shape=[3,3]>(logit)"),
    "custom": ("{t}[?,?,?,?] y", "y = mmcv.Deform(logit)"),
    "unpooled": (
        "{t}[?,?,?,?] y",
        "p, i = MaxPool<kernel_shape=[2,2], strides=[2,2]>(logit) "
        "y = MaxUnpool<kernel_shape=[2,2], strides=[2,2]>(p, i)",
    ),
    "wide": ("{t}[?,?,?,?] y", "y = AveragePool<kernel_shape=[41,1], pads=[20,0,20,0]>(logit)"),
    "global": ("{t}[?,?,?,?] y", "y = InstanceNormalization(logit, one, one)"),
}


def write_foreign(path, inputs="two", output="logit", side=32, batch=1, opset=13, half=False, external=False):
    """`side` and `batch` may be None, for free."""
    sizes = {"t": "float16" if half else "float", "n": batch or "N", "s": f"{side},{side}" if side else "H,W"}
    model = parser.parse_model(
        f"""<ir_version: 8, opset_import: ["": {opset}, "mmcv": 1]>
        theirs ({INPUTS[inputs][0].format(**sizes)}) => ({OUTPUTS[output][0].format(**sizes)}) {{
            {INPUTS[inputs][1]}
            features = Conv<pads=[1,1,1,1]>(x, wide)
            change = Relu(features)
            logit = Conv(change, narrow)
            {OUTPUTS[output][1]}
        }}"""
    )
    floats = {"wide": _WIDE, "narrow": _NARROW, "white": 255, "one": [1]}
    whole = {"first": 0, "second": 1, "at0": [0], "at1": [1], "at2": [2], "flat": [2, 3, -1], "tokens": [-1, 1, 6]}
    whole |= {"square": [2, 3, side or 0, side or 0], "whole": [1, 6, side or 0, side or 0]}
    for values, kind in ((floats, np.float16 if half else np.float32), (whole, np.int64)):
        model.graph.initializer.extend(numpy_helper.from_array(np.array(v, kind), name) for name, v in values.items())
    onnx.save(model, path, save_as_external_data=external, location="weights.bin")
    return path


def true_logit(first, second):
    """Of the two H x W x 3 images as the network is to see them."""
    padded = np.pad(np.concatenate([first, second], 2), ((1, 1), (1, 1), (0, 0)))
    patches = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (0, 1))
    return np.maximum(np.tensordot(patches, _WIDE, ((2, 3, 4), (1, 2, 3))), 0) @ _NARROW.ravel()


def sigmoid(logit):
    return (1 + np.tanh(logit / 2)) / 2


def imagenet(image):
    return (image / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]


def blocks(seed, height=32, width=32):
    """A pair of random colours, in squares of four pixels."""
    cells = np.random.default_rng(seed).integers(0, 256, (2, height // 4 + 1, width // 4 + 1, 3), np.uint8)
    return tuple(np.ascontiguousarray(cells.repeat(4, 1).repeat(4, 2)[:, :height, :width]))

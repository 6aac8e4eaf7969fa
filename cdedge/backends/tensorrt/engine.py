"""Makes a verified plan: builds each graph that could serve, checks it, times it, and keeps the fastest."""

import hashlib
import timeit
import warnings
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from cdedge.backends.cuda_versions import tensorrt_extra
from cdedge.backends.registry import default_batch
from cdedge.backends.tensorrt.bindings import require_tensorrt
from cdedge.backends.tensorrt.builder import STREAMS, PlanBuilder
from cdedge.backends.tensorrt.plan_file import FORMAT_VERSION, EngineRecord, Plan, Profile, Target, write_plan
from cdedge.backends.tensorrt.plugin_library import PLUGIN_VERSION, find_library, load_library
from cdedge.backends.tensorrt.runner import PlanRunner
from cdedge.backends.tensorrt.verification import Verifier
from cdedge.errors import CdedgeError, CdedgeWarning, ModelError, OptionError
from cdedge.model.model_file import PLAN_SUFFIXES, ModelFile, open_model_file
from cdedge.system.extras import require_extra
from cdedge.system.files import PathLike, cache_folder

DEFAULT_BATCH = default_batch("tensorrt")
_TIMED_RUNS = 20


def build_engine(
    onnx_path: PathLike,
    plan_path: PathLike,
    *,
    max_batch: int = DEFAULT_BATCH,
    max_side: int | None = None,
    plugin: bool | None = None,
    progress: Callable[[str], None] | None = None,
) -> EngineRecord:
    """Build a plan for this GPU and, once it is verified, write it with its manifest, replacing any old one.

    `max_side` is the largest window, by default that of `cdedge run`. `plugin` forces the attention plugin on or
    off; by default it is used where its library is built and its graph is the faster.
    """
    plan_path = Path(plan_path)
    if plan_path.suffix.lower() not in PLAN_SUFFIXES:
        raise OptionError(f"{plan_path} is no name for a plan: end it in {' or '.join(PLAN_SUFFIXES)}")
    model = open_model_file(Path(onnx_path))
    if model.is_plan:
        raise OptionError(f"{model.path} is a plan already: give the ONNX file")
    plan = make_plan(
        model, Profile.for_model(model.manifest, max_batch, max_side), plugin, progress or (lambda _: None)
    )
    write_plan(plan, plan_path)
    return plan.record


def make_plan(model: ModelFile, profile: Profile, plugin: bool | None, progress: Callable[[str], None]) -> Plan:
    export_record = model.manifest.extra.get("export")
    if isinstance(export_record, dict) and export_record.get("int8_for") == "cpu":
        raise ModelError(f"{model.path} is INT8 for a CPU, which TensorRT cannot run: export without --int8-for cpu")
    trt, target = require_tensorrt(), Target.here()
    timing_cache = cache_folder("tensorrt") / f"v{FORMAT_VERSION}-{target.key()}.timing"
    portable = model.path.read_bytes()
    fused = _fused_graph(model, required=True) if plugin else None
    verifier = Verifier(model, profile)
    built: dict[str, tuple[bytes, float | None]] = {}
    seconds: dict[str, float] = {}

    def add(kind: str, graph: bytes) -> None:
        progress(f"Building the {kind} TensorRT engine for {target.gpu}. This can take minutes.")
        data = PlanBuilder(trt, graph, model.path).build(profile, timing_cache)
        with closing(PlanRunner(trt, data, profile, STREAMS)) as runner:
            agreement = verifier.check(runner.infer)
            seconds[kind] = _time_full_batch(runner, profile)
        built[kind] = data, agreement

    if fused:
        add("plugin", fused)
    else:
        add("portable", portable)
    if plugin is None and find_library():
        try:
            if fused := _fused_graph(model, required=False):
                add("plugin", fused)
        except CdedgeError as error:
            warnings.warn(f"the attention plugin was left out: {error}", CdedgeWarning, stacklevel=2)

    fastest = min(seconds, key=seconds.__getitem__)
    data, agreement = built[fastest]
    if agreement is None and model.manifest.trained:
        message = "the model finds no change in its probe, so only the engine's probabilities were checked"
        warnings.warn(message, CdedgeWarning, stacklevel=2)
    digests = hashlib.sha256(portable).hexdigest(), hashlib.sha256(data).hexdigest()
    return Plan(data, model.manifest, EngineRecord(target, profile, fastest == "plugin", *digests, agreement, seconds))


def _fused_graph(model: ModelFile, *, required: bool) -> bytes | None:
    """The graph with the plugin in place of its attention, and the plugin loaded; None where it has no attention."""
    require_extra(tensorrt_extra(), "the attention plugin", "onnx")
    from cdedge.backends.tensorrt.plugin_rewrite import fuse_attention, load_graph

    graph = load_graph(model.path)
    if not fuse_attention(graph):
        if required:
            raise OptionError(f"{model.path} has no attention that the plugin can run: leave the plugin off")
        return None
    load_library(require_tensorrt(), PLUGIN_VERSION)
    return graph.SerializeToString()


def _time_full_batch(runner: PlanRunner, profile: Profile) -> float:
    """The best of several runs, which leaves out warming up and a GPU's slow start from idle."""
    batch = np.random.default_rng(0).integers(0, 256, (profile.max_batch, *[profile.max_side] * 2, 3), np.uint8)
    return min(timeit.repeat(lambda: runner.infer(batch, batch), number=1, repeat=_TIMED_RUNS))

"""Choosing, verifying, storing and refusing plans.

Our own PlanBuilder and PlanRunner, which have their own tests, are replaced: a "plan" here is the ONNX graph itself.
"""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

from cdedge.backends.base import BackendOptions
from cdedge.backends.tensorrt import TensorRTBackend, backend, build_engine, engine, verification
from cdedge.backends.tensorrt.plan_file import Profile, Target
from cdedge.cli import main
from cdedge.errors import BackendError, CdedgeWarning, ModelError, OptionError
from cdedge.model.manifest import Manifest
from cdedge.model.model_file import open_model_file
from support.attention_graphs import reference_session, write_toy_model

ORIN = Target("10.3.0", "Orin", "8.7", "linux-aarch64")
OPTIONS = BackendOptions(threads=1, max_batch=2, max_side=64)
SMALL = {"max_batch": 2, "max_side": 64}
cached_scene = cache(verification.make_scene)


@pytest.fixture
def device(monkeypatch, tmp_path):
    state = SimpleNamespace(target=ORIN, built=[], seconds={"portable": 2.0, "plugin": 1.0}, faults={}, loads=0)
    state.library = tmp_path / "plugin.so"

    def kind(graph):
        return "plugin" if b"CdedgeAttention" in graph else "portable"

    class Builder:
        def __init__(self, trt, graph, source):
            self.graph = graph

        def build(self, profile, timing_cache):
            state.built.append(kind(self.graph))
            return self.graph

    class Runner:
        def __init__(self, trt, plan, profile, streams):
            self.kind, self.session = kind(plan), reference_session(plan)

        def infer(self, pre, post):
            (out,) = self.session.run(None, {"pre": pre, "post": post})
            return state.faults.get(self.kind, lambda out, pre: out)(out, pre)

        def close(self):
            pass

    def load_library(trt):
        state.loads += 1

    monkeypatch.setenv("CDEDGE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("CDEDGE_PLUGIN", str(state.library))
    monkeypatch.setattr(Target, "here", lambda: state.target)
    monkeypatch.setattr(verification, "make_scene", cached_scene)
    monkeypatch.setattr(engine, "PlanBuilder", Builder)
    monkeypatch.setattr(engine, "_time_full_batch", lambda runner, profile: state.seconds[runner.kind])
    for module in (engine, backend):
        monkeypatch.setattr(module, "require_tensorrt", lambda: None)
        monkeypatch.setattr(module, "PlanRunner", Runner)
        monkeypatch.setattr(module, "load_library", load_library)
    return state


@pytest.fixture
def model(tmp_path):
    return write_toy_model(tmp_path / "toy.onnx", threshold=0.25)


@pytest.fixture
def attending(tmp_path):
    return write_toy_model(tmp_path / "attending.onnx", attention=True)


@pytest.fixture
def plan(device, model, tmp_path):
    build_engine(model, tmp_path / "given.plan", **SMALL)
    return tmp_path / "given.plan"


def load(path, options=OPTIONS, **keywords):
    return TensorRTBackend(open_model_file(path), options, **keywords)


def test_the_profile_spans_every_window():
    assert Profile.for_model(Manifest(), 4) == Profile(4, 32, 1088)
    assert Profile.for_model(Manifest(size_multiple=16), 1, 100) == Profile(1, 16, 112)
    assert Profile.for_model(Manifest(tile_size=256), 8, 1088) == Profile(8, 256, 256)
    for batch, side in [(0, 64), (1, 0), (4, 16384)]:
        with pytest.raises(OptionError):
            Profile.for_model(Manifest(), batch, side)


def test_a_plan_is_plain_and_its_manifest_lies_beside_it(model, plan):
    assert plan.read_bytes() == model.read_bytes()
    sidecar = json.loads(plan.with_name("given.plan.json").read_text())
    assert (sidecar["name"], sidecar["threshold"]) == ("toy", 0.25)
    digest = open_model_file(model).digest()
    assert sidecar["engine"] == {
        "format_version": 1,
        "tensorrt": "10.3.0",
        "gpu": "Orin",
        "compute_capability": "8.7",
        "platform": "linux-aarch64",
        "max_batch": 2,
        "min_side": 32,
        "max_side": 64,
        "plugin": False,
        "onnx_sha256": digest,
        "plan_sha256": digest,
        "agreement": 1.0,
        "seconds": {"portable": 2.0},
    }
    assert not load(plan).uses_plugin


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda out, pre: np.minimum(out, 0.25), "agrees on 0.0% of the change"),
        (lambda out, pre: out[::-1], "agrees on"),
        (lambda out, pre: np.where(out > 0.25, 1, 0), "differs in probability"),
        (lambda out, pre: out * (np.nan if pre.min() == 255 else 1), "NaN or infinity on white tiles"),
        (lambda out, pre: out * (np.nan if pre.shape[1] == 32 else 1), "NaN or infinity on the smallest window"),
    ],
)
def test_a_wrong_engine_is_refused_and_the_old_plan_stays(device, model, plan, fault, message):
    before = {path: path.read_bytes() for path in plan.parent.iterdir() if path.is_file()}
    device.faults["portable"] = fault
    with pytest.raises(BackendError, match=message):
        build_engine(model, plan, max_batch=1, max_side=96)
    assert {path: path.read_bytes() for path in plan.parent.iterdir() if path.is_file()} == before


def test_int8_for_a_cpu_is_refused_before_any_build(device, tmp_path):
    model = write_toy_model(tmp_path / "cpu.onnx", precision="int8", extra={"export": {"int8_for": "cpu"}})
    with pytest.raises(ModelError, match="without --int8-for cpu"):
        load(model)
    assert not device.built


def test_a_check_with_no_change_to_compare_says_so(device, tmp_path):
    model = write_toy_model(tmp_path / "blind.onnx", threshold=1.0)
    with pytest.warns(CdedgeWarning, match="finds no change"):
        assert build_engine(model, tmp_path / "blind.plan", max_side=32).agreement is None


@pytest.mark.parametrize(("plugin_seconds", "kept"), [(1.0, True), (3.0, False)])
def test_both_graphs_are_timed_and_the_faster_is_kept(device, attending, tmp_path, plugin_seconds, kept):
    device.library.touch()
    device.seconds["plugin"] = plugin_seconds
    record = build_engine(attending, tmp_path / "a.plan")
    assert (record.plugin, record.seconds) == (kept, device.seconds)
    assert (b"CdedgeAttention" in (tmp_path / "a.plan").read_bytes()) == kept
    device.loads = 0
    assert load(tmp_path / "a.plan").uses_plugin == kept == bool(device.loads)


def test_a_wrong_plugin_is_left_out_unless_it_was_asked_for(device, attending, tmp_path):
    device.library.touch()
    device.faults["plugin"] = lambda out, pre: out * np.nan
    with pytest.warns(CdedgeWarning, match="plugin was left out.*NaN"):
        assert not build_engine(attending, tmp_path / "a.plan").plugin
    with pytest.raises(BackendError, match="NaN"):
        build_engine(attending, tmp_path / "a.plan", plugin=True)


def test_the_plugin_can_be_forced_on_and_off(device, attending, model):
    device.library.touch()
    assert [load(attending, plugin=choice).uses_plugin for choice in (True, False, True)] == [True, False, True]
    assert device.built == ["plugin", "portable"]
    with pytest.raises(OptionError, match="no attention"):
        load(model, plugin=True)


def test_the_cache_builds_once_for_each_model_machine_profile_and_plugin(device, model, caplog):
    def builds(*arguments):
        before = len(device.built)
        for _ in range(2):
            load(model, *arguments)
        return len(device.built) - before

    assert builds() == 1 and "This can take minutes" in caplog.text
    assert builds(replace(OPTIONS, max_side=96)) == builds(replace(OPTIONS, max_batch=1)) == 1
    for change in [{"tensorrt": "10.16.1"}, {"gpu": "Thor"}, {"platform": "linux-x86_64"}]:
        device.target = replace(ORIN, **change)
        assert builds() == 1
    device.target = ORIN
    assert builds() == 0
    device.library.touch()
    assert builds() == 1
    write_toy_model(model, threshold=0.2)
    assert builds() == 1


@pytest.mark.parametrize("pattern", ["*.plan", "*.plan.json"])
def test_a_damaged_cached_plan_is_rebuilt_by_name(device, model, tmp_path, caplog, pattern):
    load(model)
    (path,) = (tmp_path / "cache" / "tensorrt").glob(pattern)
    path.write_bytes(path.read_bytes()[:50])
    load(model)
    load(model)
    assert len(device.built) == 2 and path.name.removesuffix(".json") in caplog.text


def test_a_cache_that_cannot_be_written_only_warns(device, model, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.warns(CdedgeWarning, match="not cached"):
        load(model)


def test_the_plan_beside_a_model_serves_until_the_model_changes(device, model):
    build_engine(model, model.with_suffix(".plan"), **SMALL)
    load(model)
    assert len(device.built) == 1
    load(write_toy_model(model, threshold=0.2))
    assert len(device.built) == 2


def test_a_stale_plan_is_refused_by_name(device, plan):
    device.target = replace(ORIN, tensorrt="10.16.1")
    with pytest.raises(ModelError, match=r"given.plan is stale \(built for tensorrt 10.3.0, but this is 10.16.1\)"):
        load(plan)


def test_a_damaged_or_missing_plan_is_refused(plan):
    plan.write_bytes(plan.read_bytes()[:-1])
    with pytest.raises(ModelError, match="is damaged"):
        load(plan)
    plan.unlink()
    with pytest.raises(ModelError, match=r"given\.plan"):
        load(plan)


@pytest.mark.parametrize(
    ("key", "value"), [("format_version", 2), ("max_side", "64"), ("max_batch", 0), ("plugin", 1), ("gpu", None)]
)
def test_a_bad_record_is_refused(plan, key, value):
    sidecar = plan.with_name("given.plan.json")
    values = json.loads(sidecar.read_text())
    values["engine"][key] = value
    sidecar.write_text(json.dumps(values))
    with pytest.raises(ModelError, match=key.replace("_", ".")):
        load(plan)


def test_a_plan_refuses_what_it_was_not_built_for(plan):
    with pytest.raises(OptionError, match="up to 64 pixels, not 96"):
        load(plan, replace(OPTIONS, max_side=96))
    with pytest.raises(OptionError, match="built without the plugin"):
        load(plan, plugin=True)


def test_the_command_writes_a_plan_and_guards_it(device, model):
    def run(*flags):
        return CliRunner().invoke(main, ["build-engine", str(model), "--tile", "64", *flags])

    first = run()
    assert first.exit_code == 0 and first.stdout.endswith(f"--model {model.with_suffix('.plan')} --tile 64\n")
    assert "--overwrite" in run().output and len(device.built) == 1
    assert json.loads(run("--overwrite", "--json", "--batch", "3").stdout)["max_batch"] == 3
    assert run("-o", str(model), "--overwrite").exit_code == 1
    assert run("-o", str(model.with_suffix(".bin"))).exit_code == 2


def test_importing_the_backend_needs_none_of_the_heavy_packages():
    code = "import sys, cdedge.backends.tensorrt; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"tensorrt", "cuda", "onnx", "onnxruntime", "torch", "rasterio"} & set(loaded)

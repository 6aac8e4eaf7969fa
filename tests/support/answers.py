"""Gives a test's model its reference answers."""

from dataclasses import replace

import onnx

from cdedge.backends.reference import attach_answers
from cdedge.model.manifest import METADATA_KEY
from cdedge.model.model_file import open_model_file


def with_answers(path, of=None, edit=lambda record: None):
    """The answers are those of the graph in `of`, by default its own. `edit` may change their record."""
    manifest = attach_answers(of or path, open_model_file(path).manifest)
    edit(manifest.extra["answers"])
    return _saved(path, manifest)


def without_answers(source, path):
    """A copy, as a release before reference answers would have written it."""
    path.write_bytes(source.read_bytes())
    manifest = open_model_file(path).manifest
    return _saved(path, replace(manifest, extra={k: v for k, v in manifest.extra.items() if k != "answers"}))


def _saved(path, manifest):
    graph = onnx.load(path)
    onnx.helper.set_model_props(graph, {METADATA_KEY: manifest.to_json()})
    onnx.save(graph, path)
    return path

"""Folder layouts, list files and label encodings."""

import numpy as np
import pytest
from PIL import Image

from cdedge.datasets.pairs import find_pairs
from cdedge.errors import InputError
from cdedge.raster.labels import read_label
from support.toy_network import make_pair, write_pairs


@pytest.fixture
def data(tmp_path):
    return write_pairs(tmp_path, [make_pair(seed, 32) for seed in range(3)])


def test_both_layouts_and_both_kinds_of_list(data):
    (data / "list").mkdir()
    (data / "list/names.txt").write_bytes("2.png\r\n\r\n0\r\n".encode("utf-16"))
    (data / "paths.txt").write_text("A\\2.png B\\2.png label\\2.png\nA/0.png, B/0.png, label/0.png\n")
    every = find_pairs(data)
    assert find_pairs(data / "list/names.txt") == find_pairs(data / "paths.txt") == [every[2], every[0]]
    (data / "A").rename(data / "time1")
    (data / "B").rename(data / "Time2")
    assert [pair.post for pair in find_pairs(data)] == [data / f"Time2/{index}.png" for index in range(3)]


def test_a_pair_with_a_part_missing_is_named(data):
    (data / "label/1.png").unlink()
    with pytest.raises(InputError, match="label has no image called '1'"):
        find_pairs(data)


@pytest.mark.parametrize(
    ("name", "top", "mode"), [("a.png", 1, "L"), ("a.png", 255, "RGB"), ("a.png", 255, "1"), ("a.jpg", 255, "L")]
)
def test_labels_in_each_encoding(name, top, mode, tmp_path):
    label = make_pair(0, 64)[2]
    Image.fromarray(label * top).convert(mode).save(tmp_path / name, quality=90)
    assert (read_label(tmp_path / name) == label).all()


def test_a_label_of_many_classes_is_refused(tmp_path):
    Image.fromarray(np.arange(64, dtype=np.uint8).reshape(8, 8) % 4).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="not a two-class mask"):
        read_label(tmp_path / "a.png")

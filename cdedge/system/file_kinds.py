"""Knows, by their first bytes, the files that are given by mistake for an image, a folder or a list."""

import os
import re
from typing import NamedTuple

from cdedge.system.files import PathLike


class Kind(NamedTuple):
    name: str
    way_out: str


ARCHIVE = Kind("an archive", "unpack it, and give what it holds")
IMAGE = Kind("an image", "give the folder that holds the images, or a list of them")
WORKBOOK = Kind("a workbook", "save its sheet as CSV")
_BY_START = (
    (rb"(?s)PK[\3\5\7]|\x1f\x8b|7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar", ARCHIVE),
    (rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff|\0\0\0\x0cjP|NITF\d", IMAGE),
    (rb"version https://git-lfs", Kind("a Git LFS pointer", "fetch the file itself with `git lfs pull`")),
    (rb"(?i)\s*<(!doctype html|html)", Kind("a web page", "download the file itself")),
)


def other_kind(path: PathLike) -> Kind | None:
    """Raises OSError if it cannot be read."""
    if os.fspath(path).lower().endswith((".xlsx", ".xlsm", ".xls", ".ods", ".numbers")):
        return WORKBOOK
    if not os.path.isfile(path):  # a pipe's bytes can be read only once
        return None
    with open(path, "rb") as file:
        start = file.read(512)
    return next((kind for pattern, kind in _BY_START if re.match(pattern, start)), None)

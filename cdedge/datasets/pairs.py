"""Finds the image pairs of a dataset: `A/B/label` or `time1/time2/label` folders, or a list file."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cdedge.datasets.metrics import NODATA
from cdedge.errors import InputError
from cdedge.options import ReadOptions
from cdedge.raster.gdal import environment
from cdedge.raster.labels import read_scene_label
from cdedge.raster.reader import SceneReader
from cdedge.raster.scene import Scene, plan_scene
from cdedge.system.files import PathLike
from cdedge.system.text_files import read_text

IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".vrt", ".bmp", ".webp", ".img")
_DATE_FOLDERS = (("a", "b"), ("time1", "time2"), ("t1", "t2"), ("pre", "post"), ("before", "after"))
_LABEL_FOLDERS = ("label", "labels", "out", "mask")


@dataclass(frozen=True)
class Pair:
    name: str
    pre: Path
    post: Path
    label: Path | None = None


def images_by_stem(folder: Path) -> dict[str, Path]:
    """A folder's images, leaving out hidden files and sidecars."""
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith("."):
            if path.stem in found:
                raise InputError(
                    f"{found[path.stem]} and {path.name} share a name, so neither can be paired: remove one"
                )
            found[path.stem] = path
    return found


def _subfolders(root: Path) -> dict[str, Path]:
    return {path.name.lower(): path for path in root.iterdir() if path.is_dir()}


def _layout(root: Path) -> tuple[Path, Path, Path | None] | None:
    """The folders of the first date, the second date and the labels."""
    folders = _subfolders(root)
    label = next((folders[name] for name in _LABEL_FOLDERS if name in folders), None)
    return next(((folders[a], folders[b], label) for a, b in _DATE_FOLDERS if a in folders and b in folders), None)


def find_split(root: Path, split: str) -> Path | None:
    """A dataset's own `train`, `val` or `test` part: a subfolder, or a list file."""
    if not root.is_dir():
        return None
    folders = _subfolders(root)
    if split in folders and _layout(folders[split]):
        return folders[split]
    return next(
        (path for folder in (folders.get("list", root), root) if (path := folder / f"{split}.txt").is_file()), None
    )


def find_pairs(path: PathLike, labelled: bool = True) -> list[Pair]:
    """Every pair in a folder or list file. Unless `labelled`, labels are optional."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist: give a folder with A, B and label in it, or a list file")
    pairs = _listed_pairs(path, labelled) if path.is_file() else _PairedFolders(path, labelled).all()
    if not pairs:
        raise InputError(f"{path} has no images: the readable kinds are {', '.join(IMAGE_SUFFIXES)}")
    return pairs


class _PairedFolders:
    def __init__(self, root: Path, labelled: bool) -> None:
        layout = _layout(root)
        if layout is None:
            splits = [str(found) for split in ("train", "val", "test") if (found := find_split(root, split))]
            way_out = f"name one of {', '.join(splits)}" if splits else "put each date's images in its own folder"
            held = ", ".join(sorted(folder.name for folder in _subfolders(root).values())[:8]) or "no folders"
            raise InputError(f"{root} has neither A and B nor time1 and time2 (found {held}): {way_out}")
        if labelled and layout[2] is None:
            raise InputError(f"{root} has no label folder: add one, with a mask for each pair under the same name")
        self._folders = layout
        self._images = [images_by_stem(folder) if folder else {} for folder in layout]
        self._required = 3 if labelled else 2

    def all(self) -> list[Pair]:
        return [self.named(stem) for stem in sorted(self._images[0].keys() | self._images[1].keys())]

    def named(self, stem: str) -> Pair:
        for folder, images in zip(self._folders[: self._required], self._images, strict=False):
            if stem not in images:
                raise InputError(f"{folder} has no image called '{stem}': add it, or remove the rest of that pair")
        return Pair(stem, self._images[0][stem], self._images[1][stem], self._images[2].get(stem))


def _listed_pairs(list_file: Path, labelled: bool) -> list[Pair]:
    """Each line is a pair's name, or its paths: pre, post and label. Both count from the list's folder or above."""
    try:
        lines = read_text(list_file).split("\n")
    except UnicodeDecodeError as error:
        raise InputError(f"{list_file} is not UTF-8 or UTF-16 text: save the list of pairs as UTF-8") from error
    roots = (list_file.parent, list_file.absolute().parent.parent)
    folders = None
    pairs = []
    for number, line in enumerate((line.strip().replace("\\", "/") for line in lines), 1):
        if not line or line.startswith("#"):
            continue
        where = f"{list_file}, line {number}"
        cells = [cell.strip(" \"'") for cell in re.split(r"[\t,;]" if re.search(r"[\t,;]", line) else r"\s+", line)]
        if len(cells) > 1 and all(Path(cell).suffix.lower() in IMAGE_SUFFIXES for cell in cells):
            if len(cells) not in ((3,) if labelled else (2, 3)):
                raise InputError(f"{where} has {len(cells)} paths: give pre, post and label")
            root = next((root for root in roots if all((root / cell).is_file() for cell in cells)), None)
            if root is None:
                raise InputError(f"{where}: not all of '{line}' are files; paths count from the list's folder")
            pre, post, *label = (root / cell for cell in cells)
            pairs.append(Pair(pre.stem, pre, post, *label))
            continue
        name = Path(line.strip("\"'"))
        try:
            folders = folders or _PairedFolders(next(filter(_layout, roots), roots[0]), labelled)
            pairs.append(folders.named(name.stem if name.suffix.lower() in IMAGE_SUFFIXES else name.name))
        except InputError as error:
            raise InputError(f"{where}: {error}") from error
    return pairs


def read_pair(pair: Pair) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Both dates as uint8 H x W x 3, and the label as uint8 H x W: 0 unchanged, 1 changed, 255 unknown."""
    return read_pair_with_scene(pair)[:3]


def read_pair_with_scene(pair: Pair) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, Scene]:
    """As `read_pair`. The dates are read as `cdedge run` reads them, at PRE's own resolution."""
    scene = plan_scene(pair.pre, pair.post, ReadOptions(), None)
    with environment(), SceneReader(scene) as reader:
        pre, post, valid = reader.read_output(scene.grid.box)
    label = read_scene_label(pair.label, scene) if pair.label else None
    if label is not None and valid is not None:
        label[~valid] = NODATA
    return pre, post, label, scene

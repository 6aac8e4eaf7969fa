"""Lists a batch's pairs, from a CSV file as any spreadsheet saves it, or from two folders."""

import csv
import io
import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from cdedge.datasets.pairs import images_by_stem
from cdedge.errors import InputError, OptionError
from cdedge.system.text_files import read_text

_DELIMITERS = ",;\t|"
_COLUMNS = ("pre", "post", "output")


@dataclass(frozen=True)
class Entry:
    where: str  # its line or name, for messages
    pre: Path | None
    post: Path | None
    output: Path | None
    problem: str | None = None  # why it cannot be run


def _clean(cell: str) -> str:
    """Trim spaces, invisible marks, and the quotes that Windows' "Copy as path" adds."""
    cell = cell.strip().strip("\u200b\u200e\u202a\u202c\ufeff").strip()
    return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _read_rows(path: Path, encoding: str | None) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, and the numbered rows below it. The delimiter is the one under which the header appears."""
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path} is a workbook: save its sheet as CSV")
    try:
        text = read_text(path, encoding)
    except LookupError as error:
        raise OptionError(f"--encoding {encoding} is unknown: give a name such as cp1252") from error
    except UnicodeError as error:
        raise InputError(
            f"{path} is not {encoding or 'UTF-8 or UTF-16'} text: save it as 'CSV UTF-8', "
            "or name its code page, as in --encoding cp1252"
        ) from error
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}, is not CSV ({error}): save it again") from error
        for index, (_, cells) in enumerate(rows):
            header = [cell.lower() for cell in cells]
            if "pre" in header and "post" in header:
                if twice := [name for name in _COLUMNS if header.count(name) > 1]:
                    raise InputError(f"{path} has two columns called '{twice[0]}': remove one")
                body = rows[index + 1 :]
                return header, [(line, row) for line, row in body if any(row) and [c.lower() for c in row] != header]
    first = text.strip().partition("\n")[0][:60]
    raise InputError(f"{path} has no header with the columns pre and post (it begins '{first}'): add one")


def _locate(cell: str, folder: Path) -> Path:
    """Relative paths count from the CSV's folder, or else from the working folder."""
    spellings = [Path(os.path.expanduser(text)) for text in (cell, cell.replace("\\", "/"))]
    candidates = [folder / path for path in spellings] + spellings
    return next(filter(os.path.exists, candidates), candidates[0])


def entries_from_csv(path: Path, folder: Path, encoding: str | None = None) -> list[Entry]:
    """Outputs go into `folder`, under the name given or one made from the pair's."""
    header, rows = _read_rows(path, encoding)
    if not rows:
        raise InputError(f"{path} lists no pairs: add a row for each below the header")
    entries = []
    for line, cells in rows:
        row = dict(zip(header, cells, strict=False))
        pre, post = (_locate(row[key], path.parent) if row.get(key) else None for key in ("pre", "post"))
        output, problem = None, None
        if any(cells[len(header) :]):
            problem = "the row has more cells than the header: quote paths that hold the delimiter"
        elif any(re.search("[\n\0]", row.get(key, "")) for key in _COLUMNS):
            problem = "a path runs over several lines: check the row's quotes"
        elif not pre or not post:
            problem = f"the '{'post' if pre else 'pre'}' cell is empty: fill it in"
        elif name := row.get("output", "").replace("\\", "/"):
            output = folder / (name if re.search(r"\.[A-Za-z]{2,7}$", name) else f"{name}.tif")
        entries.append(Entry(f"line {line}", pre, post, output, problem))
    return _with_distinct_outputs(entries, folder)


def entries_from_folders(pre_folder: Path, post_folder: Path, folder: Path) -> list[Entry]:
    """Images pair up by name, whatever their suffix."""
    for given in (pre_folder, post_folder):
        if not given.is_dir():
            raise InputError(f"{given} is not a folder: give one CSV file, or two folders")
        if folder.exists() and given.samefile(folder):
            raise OptionError(f"-o {folder} is a folder of inputs, where masks would pass for images: choose another")
    pre, post = images_by_stem(pre_folder), images_by_stem(post_folder)
    if not pre.keys() & post.keys():
        raise InputError(f"no image in {pre_folder} shares its name with one in {post_folder}: list the pairs in a CSV")
    entries = []
    for stem in sorted(pre.keys() | post.keys()):
        lacking = pre_folder if stem not in pre else post_folder if stem not in post else None
        problem = f"{lacking} has no image called '{stem}'" if lacking else None
        entries.append(Entry(stem, pre.get(stem), post.get(stem), None, problem))
    return _with_distinct_outputs(entries, folder)


def _with_distinct_outputs(entries: list[Entry], folder: Path) -> list[Entry]:
    """Name the unnamed outputs, and fail each row whose output is another row's output or input."""

    def key(path: Path) -> str:
        return os.path.realpath(path).casefold()  # some file systems ignore case

    inputs = {key(path) for entry in entries if not entry.problem for path in (entry.pre, entry.post) if path}
    taken: dict[str, str] = {}
    stated = {key(entry.output) for entry in entries if entry.output}
    repeats: Counter[str] = Counter()
    named = []
    for entry in entries:
        output = entry.output
        if entry.problem or not entry.pre or not entry.post:
            named.append(entry)
            continue
        stem = entry.pre.stem if entry.pre.stem == entry.post.stem else f"{entry.pre.stem}_{entry.post.stem}"
        while output is None or (entry.output is None and (key(output) in stated or key(output) in taken)):
            repeats[stem] += 1
            output = folder / f"{stem}{f'_{repeats[stem]}' if repeats[stem] > 1 else ''}.tif"
        owner = taken.setdefault(key(output), entry.where)
        problem = None
        if key(output) in inputs:
            problem = f"{output} is an input of this batch: choose another output"
        elif owner != entry.where:
            problem = f"{output} is also the output of {owner}: give each pair its own"
        named.append(replace(entry, output=output, problem=problem))
    return named

"""An append-only record of finished chunks. A kill can tear only the last record, and its checksum shows that."""

import io
import json
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cdedge.datasets.metrics import NODATA
from cdedge.errors import OutputError
from cdedge.inference.tiling import Box
from cdedge.job.chunks import ChunkResult

FORMAT_VERSION = 1
_FRAME = struct.Struct("<QI")  # a record's length and CRC-32
_SEAL = b"publishing"


class Journal:
    """The first record is JSON that identifies the job; each further one is a chunk, as an .npz file, or a seal."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: BinaryIO = path.open("a+b", buffering=0)

    def close(self) -> None:
        self._file.close()

    @property
    def size(self) -> int:
        return self._path.stat().st_size

    def _records(self) -> Iterator[bytes]:
        """Every whole record; what follows them is cut off."""
        end, size = 0, self.size
        with self._path.open("rb") as file:
            while len(frame := file.read(_FRAME.size)) == _FRAME.size:
                length, checksum = _FRAME.unpack(frame)
                if not 0 < length <= size or zlib.crc32(record := file.read(length)) != checksum:
                    break
                end = file.tell()
                yield record
        self._file.truncate(end)

    def _append(self, record: bytes) -> None:
        rest = memoryview(_FRAME.pack(len(record), zlib.crc32(record)) + record)
        while rest:
            rest = rest[self._file.write(rest) :]

    def identity(self) -> dict[str, Any] | None:
        """The job that wrote this journal; None for an empty one."""
        header = next(self._records(), None)
        if header is None:
            return None
        content = json.loads(header)
        if content["format_version"] > FORMAT_VERSION:
            raise OutputError(f"{self._path} was written by a later cdedge: upgrade, or leave out --resume")
        return content["job"]

    def restart(self, identity: dict[str, Any]) -> None:
        self._file.truncate(0)
        self._append(json.dumps({"format_version": FORMAT_VERSION, "job": identity}).encode())

    def seal(self) -> None:
        """Note that the outputs are complete, and are about to be moved into place."""
        self._append(_SEAL)

    def is_sealed(self) -> bool:
        return _SEAL in self._records()

    def add(self, chunk: ChunkResult) -> None:
        arrays: dict[str, Any] = {"box": chunk.box, "peak": chunk.peak}
        for name, value in (("changed", 1), ("nodata", NODATA)):
            arrays[name] = np.frombuffer(zlib.compress(np.packbits(chunk.mask == value).tobytes(), 1), np.uint8)
        for name in ("probability", "thumbnails"):
            if getattr(chunk, name) is not None:
                arrays[name] = getattr(chunk, name)
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        self._append(buffer.getvalue())

    def chunks(self) -> Iterator[ChunkResult]:
        records = self._records()
        next(records, None)
        for record in filter(_SEAL.__ne__, records):
            arrays = np.load(io.BytesIO(record))
            box = Box(*arrays["box"].tolist())
            changed, nodata = (
                np.unpackbits(np.frombuffer(zlib.decompress(arrays[name].tobytes()), np.uint8))
                for name in ("changed", "nodata")
            )
            mask = (changed + nodata * np.uint8(NODATA))[: box.shape[0] * box.shape[1]].reshape(box.shape)
            yield ChunkResult(box, mask, float(arrays["peak"]), arrays.get("probability"), arrays.get("thumbnails"))

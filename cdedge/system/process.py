"""Settings of the whole process that speed a run up. The commands make them; a library must not."""

import atexit
import ctypes
import gc
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # glibc's numbers for them
_ALLOCATOR = {_TRIM_THRESHOLD: 256 << 20, _MMAP_THRESHOLD: 32 << 20, _ARENA_MAX: 1}


def tune_process() -> None:
    """Call it before NumPy and OpenCV are imported."""
    # Chunks already fill the cores, and these libraries' idle threads spin.
    for name in ("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(name, "1")
    # By default, each chunk's arrays go back to the system, and the next chunk's are faulted in anew.
    if platform.libc_ver()[0] == "glibc":
        for setting, value in _ALLOCATOR.items():
            ctypes.CDLL(None).mallopt(setting, value)
    atexit.register(gc.freeze)  # or Python looks for cycles among all that was imported, just to exit

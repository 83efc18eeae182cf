"""gpuprio.h for Python. Without libgpuprio.so it does nothing.

from explicit import gpu_priority, gpu_segment, job

with job("track", frame.taken_ns), gpu_priority(80), gpu_segment():
    boxes = detect(frame)
    tracks = track(boxes)
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager

_PROCESS = ctypes.CDLL(None)


@contextmanager
def gpu_segment() -> Iterator[None]:
    """Holds the GPU for the length of a `with` block. Blocks may nest."""
    getattr(_PROCESS, "gpuprio_segment_begin", lambda: None)()
    try:
        yield
    finally:
        getattr(_PROCESS, "gpuprio_segment_end", lambda: None)()


@contextmanager
def gpu_priority(priority: int) -> Iterator[None]:
    """Gives what the calling thread launches in a `with` block this priority."""
    set_priority = getattr(_PROCESS, "gpuprioSetPriority", lambda _: None)
    set_priority(priority)
    try:
        yield
    finally:
        set_priority(-1)


@contextmanager
def job(name: str, released_ns: int = 0) -> Iterator[None]:
    """Makes a `with` block one job. Its release is on the clock of `time.monotonic_ns`."""
    begin = getattr(_PROCESS, "gpuprioJobBegin", lambda *_: None)
    begin(name.encode(), ctypes.c_uint64(released_ns))
    try:
        yield
    finally:
        getattr(_PROCESS, "gpuprioJobEnd", lambda: None)()

"""A worker with CUDA's driver API alone. Its kernel counts in the host's memory."""

import ctypes
import threading
import time

from calls import OwnCalls
from parker import Parker
from worker import BUNDLE, dismissed, serve

BLOCKING_SYNC, MAPPED_FOR_DEVICE = 4, 2
CHURNED_BYTES = 256 << 20
ALLOCATIONS_PER_CONTEXT = 50


class Counter(OwnCalls, Parker):
    def __init__(self):
        super().__init__()
        self.cuda = ctypes.CDLL("libcuda.so.1")
        self.call("cuInit", 0)
        self.create("cuCtxCreate_v2", BLOCKING_SYNC, 0)
        module = self.create("cuModuleLoadData", (BUNDLE / "count.ptx").read_bytes())
        self.kernel = self.create("cuModuleGetFunction", module, b"gpuprio_count")
        on_host = self.create("cuMemHostAlloc", ctypes.c_size_t(8), MAPPED_FOR_DEVICE)
        self.on_device = self.create("cuMemHostGetDevicePointer_v2", on_host, 0)
        self.word = ctypes.c_uint64.from_address(on_host.value)
        self.start(0.001)
        self.finish()

    def call(self, name, *arguments):
        if error := getattr(self.cuda, name)(*arguments):
            raise RuntimeError(f"{name} has failed with CUDA error {error}")

    def create(self, name, *arguments):
        handle = ctypes.c_void_p()
        self.call(name, ctypes.byref(handle), *arguments)
        return handle

    def count(self):
        """The seconds of GPU time that the kernel has had."""
        return self.word.value / 1e9

    def start(self, seconds):
        """Launches the kernel, and notes its count about every millisecond."""
        self.word.value = 0
        length = ctypes.c_uint64(round(seconds * 1e9))
        parameters = (ctypes.c_void_p * 2)(*map(ctypes.addressof, (length, self.on_device)))
        self.call("cuLaunchKernel", self.kernel, 1, 1, 1, 1, 1, 1, 0, None, parameters, None)
        self.samples = [(time.monotonic(), 0)]

        def sample():
            while self.samples[-1][1] < length.value / 1e9 and not dismissed.wait(0.001):
                self.samples.append((time.monotonic(), self.count()))

        self.sampler = threading.Thread(target=sample)
        self.sampler.start()

    def finish(self):
        """Waits for the kernel, and returns the times and its counts."""
        self.call("cuCtxSynchronize")
        self.sampler.join()
        return self.samples

    def replace_context(self):
        """Makes a context and destroys it, and then makes one that stays."""
        self.call("cuCtxDestroy_v2", self.create("cuCtxCreate_v2", BLOCKING_SYNC, 0))
        self.create("cuCtxCreate_v2", BLOCKING_SYNC, 0)

    def churn(self, makes_contexts):
        """Allocates and frees, until it is dismissed."""
        while not dismissed.is_set():
            for _ in range(ALLOCATIONS_PER_CONTEXT):
                memory = self.create("cuMemAlloc_v2", ctypes.c_size_t(CHURNED_BYTES))
                dismissed.wait(0.001)
                self.call("cuMemFree_v2", memory)
            if makes_contexts:
                self.call("cuCtxDestroy_v2", self.create("cuCtxCreate_v2", BLOCKING_SYNC, 0))


if __name__ == "__main__":
    serve(Counter)

"""Forks workers that import a C module, while a thread polls through cudart."""

import ctypes
import os
import signal
import sys
import time

poller = ctypes.CDLL(sys.argv[1])
assert poller.start_polling() == 0
while not poller.has_polled():
    time.sleep(0.001)

assert "mmap" not in sys.modules
finished = 0
for _ in range(1000):
    if os.fork() == 0:
        signal.alarm(10)
        import mmap

        # A module that is built in has no file, and would prove nothing.
        os._exit(0 if mmap.__file__.endswith(".so") else 1)
    if os.wait()[1] != 0:
        break
    finished += 1
print(finished, flush=True)
os._exit(0)

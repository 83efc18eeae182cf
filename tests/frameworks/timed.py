"""A periodic PyTorch job. It prints its responses in nanoseconds.

Usage: timed.py inference|small JOBS PERIOD_MS
"""

import gc
import os
import sys
import time

import torch
from torch import nn

model = nn.Sequential(*(part for _ in range(10) for part in (nn.Linear(1024, 1024), nn.ReLU())))
model.cuda().eval()
batch = torch.randn(1024, 1024, device="cuda")


def inference():
    model(batch)


def small():
    for _ in range(200):
        batch.add_(1)


job, jobs, period = globals()[sys.argv[1]], int(sys.argv[2]), float(sys.argv[3]) / 1e3
with torch.inference_mode():
    job()
    torch.cuda.synchronize()
    gc.freeze()
    os.sched_setaffinity(0, {1})
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(50))
    responses = []
    for _ in range(jobs):
        time.sleep(-time.monotonic() % period)
        start = time.monotonic_ns()
        job()
        torch.cuda.synchronize()
        responses.append(time.monotonic_ns() - start)
print(*responses)

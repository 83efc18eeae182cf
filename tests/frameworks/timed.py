"""A periodic PyTorch job. It prints its responses in nanoseconds.

Usage: timed.py inference|small JOBS PHASE

PHASE is the part of a period, from 0 to 1, after which each job is released.
"""

import gc
import os
import sys
import time

import torch
from torch import nn

PERIOD = 0.0293

model = nn.Sequential(*(part for _ in range(10) for part in (nn.Linear(1024, 1024), nn.ReLU())))
model.cuda().eval()
batch = torch.randn(1024, 1024, device="cuda")


def inference():
    model(batch)


def small():
    for _ in range(200):
        batch.add_(1)


job, jobs, phase = globals()[sys.argv[1]], int(sys.argv[2]), float(sys.argv[3])
with torch.inference_mode():
    job()
    torch.cuda.synchronize()
    gc.freeze()
    print("ready", flush=True)
    input()
    os.sched_setaffinity(0, {1})
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(50))
    responses = []
    for _ in range(jobs):
        time.sleep((phase * PERIOD - time.monotonic()) % PERIOD)
        start = time.monotonic_ns()
        job()
        torch.cuda.synchronize()
        responses.append(time.monotonic_ns() - start)
print(*responses)

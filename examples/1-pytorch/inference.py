"""Runs a small network on 30 frames a second, and says how long they took."""

import statistics
import time

import torch
from torch import nn

FRAMES = 150
PERIOD = 1 / 30

model = nn.Sequential(nn.Conv2d(3, 128, 3, stride=2, padding=1))
for _ in range(6):
    model.extend([nn.Conv2d(128, 128, 3, padding=1), nn.ReLU()])
model.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(128, 10)])
model.cuda().eval()
frame = torch.rand(1, 3, 480, 480).pin_memory()

times = []
with torch.inference_mode():
    model(frame.cuda()).cpu()
    for _ in range(FRAMES):
        time.sleep(-time.monotonic() % PERIOD)
        start = time.monotonic()
        model(frame.cuda(non_blocking=True)).cpu()
        times.append(1000 * (time.monotonic() - start))

print(f"Half of the frames took over {statistics.median(times):.1f} ms.")

"""Runs an ONNX model on 30 frames a second, and says how long they took."""

import statistics
import sys
import time

import numpy as np
import onnxruntime

FRAMES = 150
PERIOD = 1 / 30

if len(sys.argv) != 2:
    sys.exit("usage: detect.py MODEL.onnx")
session = onnxruntime.InferenceSession(sys.argv[1], providers=["CUDAExecutionProvider"])
if "CUDAExecutionProvider" not in session.get_providers():
    sys.exit("ONNX Runtime cannot use the GPU")
frame = {given.name: np.zeros(given.shape, np.float32) for given in session.get_inputs()}
session.disable_fallback()
session.run(None, frame)

times = []
for _ in range(FRAMES):
    time.sleep(-time.monotonic() % PERIOD)
    start = time.monotonic()
    session.run(None, frame)
    times.append(1000 * (time.monotonic() - start))

print(f"Half of the frames took over {statistics.median(times):.1f} ms.")

"""PyTorch inference beside PyTorch training, and whether the interposer sees all of its kernels."""

import json
import signal
import statistics
import subprocess
import time

from rig import GPUPRIO, URGENT, NotTried

FRAMES = 300
# The profiler's clock and the daemon's may differ by this many nanoseconds.
SLACK = 500_000


def start_pair(rig, interposed):
    """Inference and training. The first pair finds the batches, one after the other."""
    urgent = rig.start("pytorch.py", URGENT if interposed else None)
    trainer = rig.start("pytorch.py", 0 if interposed else None)
    batches = rig.known.get("batches", {})
    for worker, name in (urgent, "inference"), (trainer, "training"):
        batches[name] = worker.ask("prepare", name, batches.get(name))
        if interposed:
            rig.await_listing(worker)
    rig.keep("batches", batches)
    return urgent, trainer


def measure(rig, setting, urgent, trainer=None):
    row = {}
    if trainer:
        trainer.ask("repeat")
    start = time.monotonic()
    row["responses_us"] = urgent.ask("frames", FRAMES)
    if trainer:
        row["steps_a_second"] = trainer.ask("rounds") / (time.monotonic() - start)
    if rig.daemon:
        status = rig.gpuprio("status")
        row["updates"] = status["updates"]
        row["losses"] = {losses["cause"]: losses["count"] for losses in status["losses"]}
    rig.keep(setting, row)


def outside(kernels, segments):
    """The names of the kernels that no segment covers. Each is a name, a start and an end."""
    return [
        name
        for name, start, end in kernels
        if not any(first - SLACK <= start and end <= last + SLACK for first, last in segments)
    ]


def compare_with_profiler(rig):
    rig.start_daemon("gate")
    worker = rig.start("pytorch.py", URGENT)
    path = rig.folder / "trace.json"
    trace = subprocess.Popen([GPUPRIO, "trace", "--clock", "monotonic", "--output", path])
    try:
        seen = worker.ask("profile")
        # The daemon sends its spans in batches.
        time.sleep(0.5)
    finally:
        trace.send_signal(signal.SIGINT)
        trace.wait()
    trace = json.loads(path.read_text())
    events = [
        it for it in trace["traceEvents"] if (it["name"], it["pid"]) == ("segment", worker.pid)
    ]
    segments = [(1000 * it["ts"], 1000 * (it["ts"] + it["dur"])) for it in events]
    by_call = {}
    for name, start, end in seen["calls"]:
        kernels = [it for it in seen["kernels"] if start - SLACK <= it[1] <= end + SLACK]
        launches = sum(
            it["args"]["launches"] for it in events if start <= 1000 * it["ts"] <= end + SLACK
        )
        by_call[name] = {
            "kernels": len(kernels),
            "launches": launches,
            "outside": outside(kernels, segments),
        }
    rig.keep("library_calls", by_call)
    if not seen["kernels"]:
        raise NotTried("the profiler has seen no kernel")
    if trace["metadata"]["lost_events"]:
        raise NotTried("the trace has lost events")
    unseen = outside(seen["kernels"], segments)
    detail = f"{len(unseen)} of {len(seen['kernels'])} are outside"
    rig.answer("in_segments", not unseen, detail)


def headline(rig):
    urgent, trainer = start_pair(rig, interposed=False)
    measure(rig, "alone", urgent)
    measure(rig, "unmanaged", urgent, trainer)
    rig.clear()
    for backend in "gate", "nvidia":
        try:
            rig.start_daemon(backend)
            measure(rig, backend, *start_pair(rig, interposed=True))
        except NotTried as reason:
            rig.answer("priority_helps", None, str(reason))
        rig.clear()
    if "nvidia" in rig.known:
        unmanaged, managed = (
            statistics.median(rig.known[it]["responses_us"]) for it in ("unmanaged", "nvidia")
        )
        rig.answer(
            "priority_helps", managed < 0.9 * unmanaged, f"{managed / unmanaged:.0%} of the time"
        )
    compare_with_profiler(rig)

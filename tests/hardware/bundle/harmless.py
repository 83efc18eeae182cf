"""The stages that park nothing. They have no daemon."""

import importlib.util
import os
import platform
import statistics
import time

from others import FRAMEWORKS
from parker import copy_descriptor
from worker import Ended, dismiss

# A framework beside PyTorch is given up when only so many seconds are left.
RESERVE = 10
CUDA_TRIALS = ["legacy_stream", "global_capture", "queries", "green_context"]


def has_pidfds():
    try:
        copy_descriptor(os.getpid(), 2)
    except OSError:
        return False
    return True


def has_fifo():
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    except OSError:
        return False
    return True


def machine(rig):
    rig.keep(
        "system",
        {
            "cpu": platform.machine(),
            "cores": os.cpu_count(),
            "fifo": has_fifo(),
            "pidfds": has_pidfds(),
        },
    )
    rig.keep("doctor", rig.gpuprio("doctor"))


def map_of(worker):
    """Its calls of the driver, and how many channels they have left to be parked."""
    return {"calls": worker.ask("own_calls"), "channels": len(worker.ask("channels")["channels"])}


def compare(plain, interposed, order, deadline=None):
    """Whether both answer alike. None if it does not work without the interposer either."""
    try:
        for worker in plain, interposed:
            worker.send(*order)
        expected = plain.answer(deadline)
    except (Ended, TimeoutError):
        return None
    try:
        return interposed.answer(deadline) == expected
    except Ended:
        return False
    except TimeoutError:
        return None


def frameworks(rig):
    counter = rig.start("counter.py")
    counter.ask("replace_context")
    maps = {"contexts": map_of(counter)}
    rig.keep("maps", maps)
    dismiss(counter)

    plain, interposed = rig.start("pytorch.py"), rig.start("pytorch.py", 0)
    equal = {"PyTorch": compare(plain, interposed, ["results"])}
    rig.keep("versions", plain.ask("version"))
    rig.keep("maps", {**maps, "pytorch": map_of(plain)})
    computes = plain.ask("computes")
    if equal["PyTorch"]:
        # They take turns, so that a slow moment of the machine meets both.
        programs = {"plain": plain, "interposed": interposed}
        turns = [{key: it.ask("launch_us") for key, it in programs.items()} for _ in range(51)]
        medians = {key: statistics.median(turn[key] for turn in turns) for key in programs}
        rig.keep("launch_us", medians)
    rig.clear()

    deadline = rig.deadline - RESERVE
    for name in filter(importlib.util.find_spec, FRAMEWORKS):
        if time.monotonic() < deadline:
            pair = rig.start("others.py"), rig.start("others.py", 0)
            equal[name] = compare(*pair, ["results", name], deadline)
            rig.clear()
    rig.keep("equal_results", equal)
    if different := [name for name, is_equal in equal.items() if is_equal is False]:
        rig.answer("equal_results", False, ", ".join(different))
    elif computes:
        rig.answer("equal_results", True, ", ".join(name for name in equal if equal[name]))
    else:
        rig.answer("equal_results", None, "the kernels compute nothing")


def rules(rig):
    report = rig.gpuprio("selftest", "--only", ",".join(CUDA_TRIALS))
    rig.keep("cuda_trials", report["assumptions"])
    for trial in report["assumptions"][:3]:
        is_so = {"holds": True, "fails": False}.get(trial["verdict"])
        rig.answer(trial["name"], is_so, "" if is_so else trial["finding"])
    if report["hung"]:
        rig.report_hang("a trial of the self-test")

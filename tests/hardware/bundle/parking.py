"""The stages that try parking itself."""

import os
import signal
import time

import rm
from calls import Ring
from rig import URGENT, NotTried, eventually
from worker import dismiss

KERNEL, HEAD_START, HOLD = 0.6, 0.1, 0.3
# What a kernel has written before it was stopped has arrived after this long.
SETTLING = 0.1
CYCLES, IDLE_CYCLES = 2000, 200
# Within the default `rt_runtime`.
URGENT_KERNEL = 0.9
# Ten looks a second make fewer, even on several GPUs.
MOST_QUESTIONS_A_SECOND = 500


def has_stood_still(samples, park):
    """When a kernel's end is told says nothing, since a disable may hold back just that."""
    counts = {count for time, count in samples if park["start"] + SETTLING < time < park["end"]}
    return len(counts) == 1 and 0 < min(counts) < KERNEL


def try_route(rig, question, counter, parker):
    """Returns whether it takes a restart of the runlist, or None if it does not work."""
    for restarts in False, True:
        parker.ask("aim", counter.pid, counter.ask("channels"), restarts)
        counter.ask("start", KERNEL)
        time.sleep(HEAD_START)
        park = parker.ask("try_to_park", HOLD)
        samples = counter.ask("finish")
        if "refusal" in park:
            return rig.answer(question, False, park["refusal"])
        if has_stood_still(samples, park):
            rig.answer(question, True, "only with a restart of the runlist" if restarts else "")
            return restarts
    return rig.answer(question, False, "the call succeeds, and the kernel counts on")


def parking(rig):
    counter, parker, pytorch = map(rig.start, ["counter.py", "parker.py", "pytorch.py"])
    try_route(rig, "owner_parks", counter, counter)
    if not rig.known["system"]["pidfds"]:
        raise NotTried("there are no pidfds")
    restarts = try_route(rig, "copy_parks", counter, parker)
    if restarts is not None:
        rig.keep("restarts", restarts)
    rig.require_parking()
    rig.keep("idle_us", parker.ask("cycle", IDLE_CYCLES, 2))

    expected = pytorch.ask("prepare_checksum")
    computes = pytorch.ask("computes")
    parker.ask("aim", pytorch.pid, pytorch.ask("channels"), restarts)
    pytorch.ask("repeat")
    calls = parker.ask("cycle", CYCLES, 15)
    rig.keep("busy_us", calls)
    pytorch.ask("rounds")
    checksums = pytorch.ask("finish")
    detail = f"{len(checksums)} checksums over {len(calls['disable'])} parks"
    if computes:
        rig.answer("checksum", set(checksums) == {expected}, detail)
    else:
        rig.answer("checksum", None, "the kernels compute nothing")


def allocations(rig):
    restarts = rig.require_parking()
    counter, parker = rig.start("counter.py"), rig.start("parker.py")
    parker.ask("aim", counter.pid, counter.ask("channels"), restarts)
    for name, makes_contexts in ("beside_memory_us", False), ("beside_contexts_us", True):
        churner = rig.start("counter.py")
        churner.ask("count")
        churner.send("churn", makes_contexts)
        counter.ask("start", 2.5)
        rig.keep(name, parker.ask("cycle", CYCLES, 5))
        if churner.process.poll() is not None:
            raise NotTried("the process that allocates has failed")
        dismiss(churner)
        counter.ask("finish")


def selftest(rig):
    report = rig.gpuprio("selftest", "--skip-fault")
    rig.keep("selftest", report)
    trials = report["assumptions"]
    failed = [it["name"] for it in trials if it["essential"] and it["verdict"] == "fails"]
    if report["passed"] and report["backend"] != "nvidia":
        rig.answer("selftest", None, f"it has passed on {report['backend']}")
    else:
        rig.answer("selftest", report["passed"], ", ".join(failed))
    if report["hung"]:
        rig.report_hang("a trial of the self-test")


def park_trainer(rig, trainer):
    """Returns the urgent worker, whose kernel then still runs."""
    rig.start_daemon("nvidia")
    urgent = rig.start("counter.py", URGENT)
    urgent.ask("count")
    rig.await_listing(trainer)
    rig.await_listing(urgent)
    urgent.ask("start", URGENT_KERNEL)
    if not eventually(URGENT_KERNEL / 2, lambda: rig.listing(trainer)["state"] == "parked"):
        raise NotTried("the trainer was not parked")
    return urgent


def questions_in_a_second():
    ring = Ring()
    time.sleep(1)
    return sum(call.is_control(rm.GET_PIDS) for call in ring.take()[0])


def deaths(rig):
    rig.require_parking()
    trainer = rig.start("pytorch.py")
    trainer.ask("prepare", "training", rig.known.get("batches", {}).get("training"))
    child = trainer.ask("fork")
    trainer.ask("repeat")

    urgent = park_trainer(rig, trainer)
    rig.daemon.kill()
    if urgent.ask("count") >= URGENT_KERNEL:
        raise NotTried("the daemon was killed too late")
    rounds = trainer.ask("rounds")
    rig.answer("daemon_killed", eventually(2.5, lambda: trainer.ask("rounds") > rounds + 1))
    rig.stop_daemon()
    dismiss(urgent)

    urgent = park_trainer(rig, trainer)
    trainer.process.kill()
    has_ended = eventually(2.5, lambda: trainer.process.poll() is not None)
    urgent.ask("finish")
    faults = {
        "it does not end": not has_ended,
        "the daemon still lists it": not eventually(2, lambda: not rig.listing(trainer)),
        "the daemon keeps asking about it": questions_in_a_second() > MOST_QUESTIONS_A_SECOND,
    }
    os.kill(child, signal.SIGKILL)
    urgent.ask("start", HEAD_START)
    urgent.ask("finish")
    found = [fault for fault, is_so in faults.items() if is_so]
    rig.answer("parked_killed", not found, ", ".join(found))

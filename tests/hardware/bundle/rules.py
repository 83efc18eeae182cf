"""The rules for a machine that is not ours: when nothing may be parked, and when a run stops."""

import os
import platform
import re
import subprocess
import time
from pathlib import Path

import rm
from worker import Ended, Worker, dismiss

LONGEST_CALL, LONGEST_PARK = 2, 4
LOOK_INTERVAL = 0.5
# An idle card uses a few, and a CUDA context over 200.
MOST_IDLE_MIB = 100
NEW_NAMESPACE = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
SETTINGS = ["name", "persistence_mode", "compute_mode", "mig.mode.current", "power.limit"]


class Stop(Exception):
    """The run must not go on."""


def ask_cards():
    """The settings of each card and the MiB that it uses. Empty without nvidia-smi."""
    query = f"--query-gpu={','.join(SETTINGS)},memory.used"
    try:
        command = ["nvidia-smi", query, "--format=csv,noheader,nounits"]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=5, check=True)
    except subprocess.TimeoutExpired:
        raise Stop("nvidia-smi does not answer") from None
    except (OSError, subprocess.CalledProcessError):
        return []
    rows = (line.split(", ") for line in answer.stdout.splitlines())
    return [(settings, int(used) if used.isdigit() else 0) for *settings, used in rows]


def read_banner():
    try:
        return (rm.DEVICES / "../proc/driver/nvidia/version").read_text()
    except OSError:
        return ""


def describe_machine(cards):
    driver = re.search(r"\s(\d+\.\d+(\.\d+)?)\s", read_banner())
    return {
        "emulated": rm.IS_EMULATED,
        "gpu": cards[0][0][0] if cards else "An unknown GPU",
        "driver": driver[1] if driver else "unknown",
        "linux": re.match(r"[\d.]*", platform.release())[0],
    }


def has_namespaces():
    try:
        return not subprocess.run(
            [*NEW_NAMESPACE, "true"], capture_output=True, check=False
        ).returncode
    except OSError:
        return False


def is_sandbox():
    """Whether the driver belongs to another kernel than the one that this program sees."""
    is_gvisor = "gvisor" in platform.release().lower() or platform.release() == "4.4.0"
    return is_gvisor or not (rm.IS_EMULATED or Path("/sys/module/nvidia").exists())


def is_alive(procfs, pid):
    try:
        return (procfs / f"{pid}/stat").read_bytes().rpartition(b") ")[2][:1] not in b"ZX"
    except OSError:
        return False


def namespace_at(path):
    try:
        return os.readlink(path)
    except OSError:
        return None


class KernelLog:
    def __init__(self, path):
        try:
            self.file = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
            os.lseek(self.file, 0, os.SEEK_END)
        except OSError:
            self.file = None

    def check(self):
        while self.file is not None:
            try:
                text = os.read(self.file, 1 << 16).decode(errors="replace")
            except BrokenPipeError:
                raise Stop("the kernel's log has overflowed") from None
            except BlockingIOError:
                return
            if not text:
                return
            if xid := re.search(r"NVRM: Xid \([^)]*\): (\d+)", text):
                raise Stop(f"the driver has logged Xid {xid[1]}")


class Users:
    """Who uses the GPUs, as a worker hears it from the driver."""

    def __init__(self, seconds):
        self.worker = Worker("lookout.py")
        self.pids = None
        self.facts = {"uuids": [], "tells_of_handles": False}
        self.asked = self.answered = None
        deadline = time.monotonic() + seconds
        try:
            self.worker.send("open")
            self.facts = self.worker.answer(deadline)
        except TimeoutError:
            raise Stop("the driver does not open its GPUs") from None
        except Ended:
            return
        if self.facts["uuids"]:
            self.answered = 0
            self.refresh()

    def check(self):
        """Does not wait. `pids` is None if the driver does not tell."""
        now = time.monotonic()
        try:
            if self.asked:
                self.pids = self.worker.answer(now)
                self.asked, self.answered = None, now
            elif self.answered is not None and now > self.answered + LOOK_INTERVAL:
                self.worker.send("users")
                self.asked = now
        except TimeoutError:
            if now > self.asked + LONGEST_CALL:
                raise Stop(f"a call of the driver has taken over {LONGEST_CALL} s") from None
        except Ended:
            self.pids = self.asked = self.answered = None

    def refresh(self):
        """Waits for an answer to a question that is asked from now on."""
        for _ in range(2):
            if self.answered is not None:
                self.answered = 0
            self.check()
            while self.asked:
                time.sleep(0.005)
                self.check()

    def has_other_than(self, namespace):
        namespaces = {namespace_at(f"/proc/{pid}/ns/pid") for pid in self.pids or []}
        return bool(namespaces - {None, namespace})

    def close(self):
        dismiss(self.worker)


class CallWatch:
    """Watches the calls of one stage's processes, whose procfs is given."""

    def __init__(self, ring, procfs):
        self.ring = ring
        self.procfs = procfs
        self.owners = {}
        self.parked_since = {}

    def take(self):
        """Returns the calls that have ended. `check` then judges them."""
        self.ended, self.under_way = self.ring.take()
        for call in self.ended:
            if call.number == rm.ALLOC and call.kind in rm.CLIENT_CLASSES:
                self.owners[call.handle] = call.pid
            elif call.is_control(rm.DISABLE_CHANNELS) and call.disables:
                self.parked_since.setdefault(call.client, call.end)
            elif call.is_control(rm.DISABLE_CHANNELS) and not call.status:
                self.parked_since.pop(call.client, None)
        return self.ended

    def check(self):
        now = time.monotonic_ns()
        # A thread that was killed has left its call without an end.
        calls = self.ended + [it for it in self.under_way if is_alive(self.procfs, it.thread)]
        if any((call.end or now) - call.start > LONGEST_CALL * 1e9 for call in calls):
            raise Stop(f"a call of the driver has taken over {LONGEST_CALL} s")
        for client, since in self.parked_since.items():
            if now - since > LONGEST_PARK * 1e9 and is_alive(self.procfs, self.owners.get(client)):
                raise Stop(f"a process has been parked for {LONGEST_PARK} s")


def obstacle_to_parking(has_namespace, kernel_log, users):
    """Why nothing may be parked now, if so. None of the run's own processes may have the GPU."""
    users.refresh()
    obstacles = {
        "there is no pid namespace; try sudo": not has_namespace,
        "the kernel's log cannot be read": kernel_log.file is None,
        "the module is not NVIDIA's open one": "Open Kernel" not in read_banner(),
        "the driver does not list its users": users.pids is None,
        "this is a sandbox on a host's driver": is_sandbox() or not users.facts["tells_of_handles"],
        "another process uses the GPU": users.has_other_than(None)
        # The driver does not list the processes of another container.
        or any(used > MOST_IDLE_MIB for _, used in ask_cards()),
    }
    return next((obstacle for obstacle, is_so in obstacles.items() if is_so), None)

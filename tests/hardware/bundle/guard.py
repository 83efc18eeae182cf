"""Runs the stages one by one, each in a pid namespace of its own, and keeps them to the rules."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import calls
import rm
import rules
from plan import SECONDS_TO_END, SECONDS_TO_OPEN
from rules import Stop
from worker import BUNDLE

INTERVAL = 0.05
CALLS_HEADER = "\t".join(["stage", *calls.Call._fields])


class Lines:
    """Whole lines from a pipe, without waiting for them."""

    def __init__(self, pipe):
        os.set_blocking(pipe.fileno(), False)
        self.pipe = pipe
        self.rest = b""

    def take(self):
        *lines, self.rest = (self.rest + (self.pipe.read() or b"")).split(b"\n")
        return [line.decode(errors="replace") for line in lines]


class Running:
    """A stage that has been started."""

    def __init__(self, guard, stage, deadline):
        self.stage = stage
        self.results = guard.results
        self.reason = "the run was stopped"
        self.hang = None
        folder = guard.folder / stage.name
        folder.mkdir(mode=0o755)
        environment = {
            **{name: value for name, value in os.environ.items() if name != "GPUPRIO_PRIORITY"},
            "GPUPRIO_SOCKET": str(folder / "gpuprio.sock"),
            "GPUPRIO_STATE_DIR": str(folder),
            "LD_PRELOAD": str(BUNDLE / "bin/calls.so"),
            calls.VARIABLE: str(guard.ring_path),
            # What frameworks compile does not stay on the machine.
            **dict.fromkeys(
                ["CUDA_CACHE_PATH", "TRITON_CACHE_DIR", "CUPY_CACHE_DIR", "TMPDIR"],
                str(guard.folder),
            ),
            "PYTHONDONTWRITEBYTECODE": "1",
            "PYTHONUNBUFFERED": "1",
        }
        ring = calls.Ring(guard.ring_path)
        wrapper = rules.NEW_NAMESPACE if guard.has_namespace else []
        self.process = subprocess.Popen(
            [*wrapper, sys.executable, BUNDLE / "stage.py", stage.name],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env=environment,
            cwd=folder,
            start_new_session=True,
        )
        self.watch = rules.CallWatch(ring, Path(f"/proc/{self.process.pid}/root/proc"))
        self.reports, self.log = Lines(self.process.stdout), Lines(self.process.stderr)
        briefing = {
            "deadline": deadline,
            "uuids": guard.users.facts["uuids"],
            "data": self.results.data,
        }
        self.process.stdin.write(json.dumps(briefing).encode() + b"\n")
        self.process.stdin.flush()

    def namespace(self):
        return rules.namespace_at(f"/proc/{self.process.pid}/ns/pid_for_children")

    def collect(self):
        """Writes down all that is new. Returns whether the stage still runs."""
        time.sleep(INTERVAL)
        is_running = self.process.poll() is None
        self.results.log(f"{self.stage.name}: {line}" for line in self.log.take())
        # The daemon's search for handles would fill the file.
        made = (call for call in self.watch.take() if not call.is_control(rm.HANDLE_INFO))
        self.results.append(
            "calls.tsv", ("\t".join(map(str, [self.stage.name, *it])) for it in made)
        )
        for kind, *parts in map(json.loads, self.reports.take()):
            if kind == "end":
                (self.reason,) = parts
            elif kind == "hang":
                (self.hang,) = parts
            else:
                {"answer": self.results.answer, "keep": self.results.keep}[kind](*parts)
        return is_running

    def end(self):
        """The stage frees what it has parked, and ends its processes. Any that are left die."""
        self.process.stdin.close()
        deadline = time.monotonic() + SECONDS_TO_END
        while self.collect():
            if time.monotonic() > deadline:
                os.killpg(self.process.pid, signal.SIGKILL)
                return


class Guard:
    def __init__(self, results, folder, kernel_log, cards):
        self.results = results
        self.folder = folder
        self.cards = cards
        self.kernel_log = kernel_log
        self.has_namespace = rules.has_namespaces()
        self.ring_path = folder / "calls"
        calls.create(self.ring_path)
        results.append("calls.tsv", [CALLS_HEADER])
        self.users = rules.Users(SECONDS_TO_OPEN - 5)
        self.obstacle = None
        self.is_interrupted = False
        self.spare_seconds = 0

    def check(self, running, deadline):
        self.kernel_log.check()
        running.watch.check()
        self.users.check()
        if running.hang:
            raise Stop(f"{running.hang} has hung")
        if self.is_interrupted:
            raise Stop("it was interrupted")
        if time.monotonic() > deadline:
            raise Stop("the stage has overrun")
        if running.stage.parks and self.users.has_other_than(running.namespace()):
            self.obstacle = "another process uses the GPU"
            raise Stop(self.obstacle)

    def run(self, stage):
        """Returns why any of its questions are left open."""
        deadline = time.monotonic() + stage.seconds + self.spare_seconds
        if stage.parks and not self.obstacle:
            self.obstacle = rules.obstacle_to_parking(
                self.has_namespace, self.kernel_log, self.users
            )
        if stage.parks and self.obstacle:
            return self.obstacle
        running = Running(self, stage, deadline)
        try:
            while running.collect():
                self.check(running, deadline)
            self.check(running, deadline)
        finally:
            running.end()
        self.spare_seconds = deadline - time.monotonic()
        return running.reason

    def look_at_cards(self):
        """Whether they are as they were, and what is not."""
        try:
            self.users.refresh()
            self.kernel_log.check()
            cards = rules.ask_cards()
        except Stop as stop:
            return False, str(stop)
        if [settings for settings, _ in cards] != [settings for settings, _ in self.cards]:
            return False, "a setting differs"
        if self.obstacle or self.users.pids is None:
            return None, self.obstacle or "the driver does not list its users"
        if self.users.pids or any(
            now > before + rules.MOST_IDLE_MIB for (_, now), (_, before) in zip(cards, self.cards)
        ):
            return False, "it still has users"
        return True, ""

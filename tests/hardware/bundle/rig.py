"""What a stage works with: its workers, its daemon, and its way to report."""

import json
import os
import subprocess
import time
from pathlib import Path

from worker import BUNDLE, GRACE, Worker, dismiss

GPUPRIO = BUNDLE / "bin/gpuprio"
GPUPRIOD = BUNDLE / "bin/gpupriod"
URGENT = 70


class NotTried(Exception):
    """The stage cannot answer its further questions, for this reason."""


def eventually(seconds, holds):
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


class Rig:
    def __init__(self, briefing, reports):
        self.deadline = briefing["deadline"]
        self.uuids = briefing["uuids"]
        self.known = briefing["data"]
        self.folder = Path(os.environ["GPUPRIO_STATE_DIR"])
        self.reports = reports
        self.workers = []
        self.daemon = None

    def answer(self, question, is_so, detail=""):
        """`is_so` is None if it was not tried."""
        print(json.dumps(["answer", question, is_so, detail]), file=self.reports)

    def keep(self, name, value):
        self.known[name] = value
        print(json.dumps(["keep", name, value]), file=self.reports)

    def report_hang(self, what):
        print(json.dumps(["hang", what]), file=self.reports)

    def start(self, script, priority=None):
        """With a priority it has the interposer."""
        environment = {}
        if priority is not None:
            environment["LD_PRELOAD"] = f"{os.environ['LD_PRELOAD']}:{BUNDLE}/bin/libgpuprio.so"
            environment["GPUPRIO_PRIORITY"] = str(priority)
        self.workers.append(Worker(script, environment))
        return self.workers[-1]

    def require_parking(self):
        """Returns whether that takes a restart of the runlist."""
        if "restarts" not in self.known:
            raise NotTried("no disable through a copy was seen to work")
        return self.known["restarts"]

    def gpuprio(self, *arguments):
        """What the command prints as JSON. A check that fails prints that too."""
        output = subprocess.run(
            [GPUPRIO, *arguments, "--json"], stdout=subprocess.PIPE, check=False
        ).stdout
        return json.loads(output)

    def listing(self, worker):
        processes = self.gpuprio("status")["processes"]
        return next((process for process in processes if process["pid"] == worker.pid), None)

    def await_listing(self, worker):
        def is_found():
            listing = self.listing(worker)
            return listing and not any(gpu["gated"] for gpu in listing.get("gpus", []))

        if not eventually(10, is_found):
            raise NotTried(f"the daemon did not find the channels of {worker.script}")

    def start_daemon(self, backend):
        if backend == "nvidia":
            # The daemon learns from the self-test's note whether to restart the runlist.
            proof = {
                "driver": self.known["machine"]["driver"],
                "needs_restart": self.require_parking(),
            }
            for uuid in self.uuids:
                (self.folder / f"selftest-{uuid}.json").write_text(json.dumps(proof))
        policy = self.folder / "policy.toml"
        policy.write_text(f'[daemon]\nbackend = "{backend}"\n')
        self.daemon = subprocess.Popen([GPUPRIOD, "--config", policy], stdin=subprocess.DEVNULL)

        def answers():
            return not subprocess.run(
                [GPUPRIO, "status"], capture_output=True, check=False
            ).returncode

        if not eventually(10, answers):
            raise NotTried(f"the daemon did not start on {backend}")

    def stop_daemon(self):
        """Frees all that it has parked, even if it has died."""
        if not self.daemon:
            return
        self.daemon.terminate()
        try:
            self.daemon.wait(GRACE)
        except subprocess.TimeoutExpired:
            self.daemon.kill()
            self.daemon.wait()
        self.daemon = None
        subprocess.run([GPUPRIOD, "--release"], check=False)

    def clear(self):
        """Frees all that is parked, and then ends the workers."""
        self.stop_daemon()
        parkers = [worker for worker in self.workers if worker.script == "parker.py"]
        dismiss(*parkers)
        dismiss(*self.workers)
        self.workers = []

"""Both ends of a worker: a child process whose methods are called through lines of JSON."""

import json
import os
import queue
import select
import subprocess
import sys
import threading
import time
from pathlib import Path

BUNDLE = Path(__file__).resolve().parent
# How long a worker may take over its last work.
GRACE = 4

# It is set when the input of this worker has ended. Long methods then return early.
dismissed = threading.Event()


def serve(make_servant):
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    orders = queue.Queue()

    def listen():
        # A forked child would inherit the lock of sys.stdin, so this has a file of its own.
        for line in os.fdopen(os.dup(0)):
            orders.put(json.loads(line))
        dismissed.set()
        orders.put(None)

    threading.Thread(target=listen, daemon=True).start()
    servant = make_servant()
    while (order := orders.get()) and not dismissed.is_set():
        print(json.dumps(getattr(servant, order[0])(*order[1:])), file=answers)
    if hasattr(servant, "finish"):
        servant.finish()


class Ended(Exception):
    pass


class Worker:
    def __init__(self, script, environment=None):
        self.script = script
        self.process = subprocess.Popen(
            [sys.executable, "-B", BUNDLE / script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **(environment or {})},
            bufsize=0,
        )
        self.pid = self.process.pid
        self.unread = b""

    def send(self, *order):
        try:
            self.process.stdin.write(json.dumps(order).encode() + b"\n")
        except BrokenPipeError:
            raise Ended(f"{self.script} has ended") from None

    def answer(self, deadline=None):
        """Raises TimeoutError at `deadline`, which is a time of `time.monotonic`."""
        while b"\n" not in self.unread:
            patience = deadline and max(0, deadline - time.monotonic())
            if not select.select([self.process.stdout], [], [], patience)[0]:
                raise TimeoutError(f"{self.script} did not answer in time")
            more = self.process.stdout.read(1 << 16)
            if not more:
                raise Ended(f"{self.script} has ended with {self.process.wait()}")
            self.unread += more
        line, self.unread = self.unread.split(b"\n", 1)
        return json.loads(line)

    def ask(self, *order):
        self.send(*order)
        return self.answer()


def dismiss(*workers):
    """They finish their kernels, since a kill in the middle of one can log an Xid."""
    for worker in workers:
        worker.process.stdin.close()
    deadline = time.monotonic() + GRACE
    for worker in workers:
        try:
            worker.process.wait(max(0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            worker.process.kill()

"""A worker that disables channels. No method returns with a channel left disabled."""

import contextlib
import ctypes
import os
import struct
import time

import rm
from worker import dismissed, serve

PIDFD_OPEN, PIDFD_GETFD = 434, 438
PAUSE = 0.001


def copy_descriptor(pid, number):
    syscall = ctypes.CDLL(None, use_errno=True).syscall
    copy = syscall(PIDFD_GETFD, syscall(PIDFD_OPEN, pid, 0), number, 0)
    if copy < 0:
        raise OSError(ctypes.get_errno(), "cannot copy a descriptor through a pidfd")
    return copy


class Parker:
    def aim(self, pid, target, restarts):
        """`target` is from `calls.compute_channels`. Another process's file is copied."""
        descriptor = target["descriptor"]
        if pid != os.getpid():
            descriptor = copy_descriptor(pid, descriptor)
        self.client = rm.Client(descriptor, target["client"])
        self.target = target
        self.restarts = restarts

    def switch(self, disables):
        start = time.monotonic_ns()
        channels = self.target["channels"]
        self.client.switch(self.target["subdevice"], channels, disables)
        if disables and self.restarts:
            self.client.control(channels[0], rm.RESTART_RUNLIST, struct.pack("=2B", 1, 0))
        return (time.monotonic_ns() - start) // 1000

    def park(self, seconds):
        """When they were disabled and until when, and the microseconds that both calls took."""
        try:
            disable_us = self.switch(True)
        except (rm.Refused, OSError):
            # A list can fail halfway.
            with contextlib.suppress(rm.Refused, OSError):
                self.switch(False)
            raise
        start = time.monotonic()
        dismissed.wait(seconds)
        end = time.monotonic()
        return {"start": start, "end": end, "disable": disable_us, "enable": self.switch(False)}

    def try_to_park(self, seconds):
        try:
            return self.park(seconds)
        except (rm.Refused, OSError) as error:
            return {"refusal": str(error)}

    def cycle(self, count, seconds):
        """Parks so many times, or for as long as there is time."""
        parks = []
        end = time.monotonic() + seconds
        while len(parks) < count and time.monotonic() < end and not dismissed.wait(PAUSE):
            parks.append(self.park(PAUSE))
        return {call: [park[call] for park in parks] for call in ("disable", "enable")}


if __name__ == "__main__":
    serve(Parker)

"""The parts of the bundle that a rehearsal does not reach, since the emulator never gives cause."""

import os
import sys
import time
import unittest
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

sys.path.append(str(Path(__file__).resolve().parent / "bundle"))

import calls
import guard
import headline
import results
import rm
import rules


def call(number, client=1, parent=0, handle=0, kind=0, **rest):
    blank = calls.Call(*[0] * len(calls.Call._fields))
    fields = {"start": 1, "end": 2, "client": client, "object": parent, "handle": handle}
    return blank._replace(number=number, kind=kind, **{**fields, **rest})


def context(tsg, engine):
    return [
        call(rm.ALLOC, parent=10, handle=tsg, kind=0xA06C),
        call(rm.ALLOC, parent=tsg, handle=tsg + 1, kind=0xC86F),
        call(rm.ALLOC, parent=tsg + 1, handle=tsg + 2, kind=engine),
    ]


class Checks(unittest.TestCase):
    def test_a_kernel_is_outside_unless_one_segment_covers_all_of_it(self):
        ms = 1_000_000
        kernels = [
            ("in", 1, 4),
            ("early", -2, 3),
            ("late", 4, 7),
            ("across", 4, 11),
            ("none", 7, 8),
        ]
        kernels = [(name, start * ms, end * ms) for name, start, end in kernels]
        found = headline.outside(kernels, [(0, 5 * ms), (10 * ms, 12 * ms)])
        self.assertEqual(found, ["early", "late", "across", "none"])

    def test_the_channels_are_those_of_living_tsgs_that_compute(self):
        made = [
            call(rm.ALLOC, parent=1, handle=5, kind=rm.DEVICE),
            call(rm.ALLOC, parent=5, handle=6, kind=rm.SUBDEVICE),
            call(rm.ALLOC, parent=1, handle=10, kind=rm.DEVICE),
            call(rm.ALLOC, parent=10, handle=11, kind=rm.SUBDEVICE),
            *context(20, 0xCBC0),
            *context(30, 0xC8B5),
            *context(40, 0xCBC0),
            call(rm.FREE, handle=20),
        ]
        target = calls.compute_channels(made)
        self.assertEqual((target["subdevice"], target["channels"]), (11, [41]))

    def test_a_long_park_stops_the_run_unless_its_process_has_ended(self):
        long_ago = time.monotonic_ns() - 4_500_000_000
        made = call(rm.ALLOC, handle=1, kind=0x41, pid=os.getpid())
        disable = call(
            rm.CONTROL, kind=rm.DISABLE_CHANNELS, disables=1, start=long_ago, end=long_ago
        )

        def check(*ended):
            watch = rules.CallWatch(SimpleNamespace(take=lambda: (list(ended), [])), Path("/proc"))
            watch.take()
            watch.check()

        self.assertRaisesRegex(rules.Stop, "parked", check, made, disable)
        check(made, disable, disable._replace(disables=0))
        check(made._replace(pid=1 << 23), disable)

    def test_a_stage_that_overruns_stops_the_run(self):
        running = mock.Mock(hang=None, stage=SimpleNamespace(parks=False))
        keeper = mock.Mock(is_interrupted=False)
        guard.Guard.check(keeper, running, time.monotonic() + 60)
        self.assertRaisesRegex(rules.Stop, "overrun", guard.Guard.check, keeper, running, 0)

    def test_memory_that_another_container_uses_is_an_obstacle(self):
        users = mock.Mock(pids=[], facts={"tells_of_handles": True}, has_other_than=lambda _: False)
        for used, obstacle in ("4", None), ("525", "another process uses the GPU"):
            answer = SimpleNamespace(
                stdout=f"NVIDIA H100, Disabled, Default, Disabled, 700.00, {used}\n"
            )
            with (
                mock.patch("subprocess.run", return_value=answer),
                mock.patch.multiple(rules, read_banner=lambda: "Open Kernel", is_sandbox=bool),
            ):
                self.assertEqual(rules.obstacle_to_parking(True, mock.Mock(), users), obstacle)

    def test_people_hosts_and_cards_are_not_named(self):
        text = 'ada@lab-7: File "/home/ada/my.venv/torch.py", /dev/nvidia0, GPU-' + "0a-" * 12
        with (
            mock.patch("socket.gethostname", lambda: "lab-7"),
            mock.patch.dict(os.environ, SUDO_USER="ada"),
        ):
            self.assertEqual(
                results.scrubbed(text), 'NAME@NAME: File "…/torch.py", /dev/nvidia0, GPU-UUID'
            )


unittest.main()

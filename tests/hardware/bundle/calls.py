"""The ring in which calls.c notes each ioctl of NVIDIA's driver, and what follows from those."""

import mmap
import os
import struct
from typing import NamedTuple

import rm

VARIABLE = "GPUPRIO_CALLS"
SLOTS = 1 << 19
SLOT = struct.Struct("=3Q10I")


class Call(NamedTuple):
    """Its `end` is zero while it is under way. `kind` is a class or a control's command."""

    start: int
    end: int
    pid: int
    thread: int
    descriptor: int
    number: int
    client: int
    object: int
    handle: int
    kind: int
    status: int
    disables: int

    def is_control(self, command):
        return self.number == rm.CONTROL and self.kind == command


def create(path):
    with open(path, "wb") as file:
        file.truncate((1 + SLOTS) * SLOT.size)


class Ring:
    """It gives the calls that begin after it was opened."""

    def __init__(self, path=None):
        with open(path or os.environ[VARIABLE], "rb") as file:
            self.memory = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
        self.next = self.head()
        self.open = []

    def head(self):
        return SLOT.unpack_from(self.memory)[0]

    def at(self, index):
        # The end is written last, so a second read has all that came before it.
        for _ in range(2):
            serial, *fields = SLOT.unpack_from(self.memory, (1 + index % SLOTS) * SLOT.size)
            if serial != index + 1 or not fields[1]:
                break
        return Call(*fields) if serial == index + 1 else None

    def take(self):
        """The calls that have ended since the last time, and those that are under way."""
        head = self.head()
        indices = [*self.open, *range(self.next, head)]
        calls = {index: self.at(index) for index in indices if index >= head - SLOTS}
        self.next = head
        self.open = [index for index, call in calls.items() if not (call and call.end)]
        begun = [call for call in calls.values() if call]
        return [call for call in begun if call.end], [call for call in begun if not call.end]


def objects_after(calls):
    """The call that has made each object that is left, by its client and its handle."""
    objects = {}

    def remove(client, handle):
        objects.pop((client, handle), None)
        for key, call in list(objects.items()):
            if (call.client, call.object) == (client, handle):
                remove(*key)

    for call in calls:
        if call.number == rm.ALLOC and not call.status and call.kind not in rm.CLIENT_CLASSES:
            objects[call.client, call.handle] = call
        elif call.number == rm.FREE and not call.status:
            remove(call.client, call.handle)
    return objects


def compute_channels(calls):
    """What it takes to park the process. This owes nothing to the daemon's search."""
    objects = objects_after(calls)
    engines = [call for call in objects.values() if rm.is_compute(call.kind)]
    client = engines[0].client
    own = {call.handle: call for call in objects.values() if call.client == client}
    tsgs = {own[engine.object].object for engine in engines if engine.client == client}
    device = own[min(tsgs)].object
    subdevice = next(it for it in own.values() if (it.kind, it.object) == (rm.SUBDEVICE, device))
    channels = [it.handle for it in own.values() if rm.is_channel(it.kind) and it.object in tsgs]
    return {
        "descriptor": subdevice.descriptor,
        "client": client,
        "subdevice": subdevice.handle,
        "channels": channels,
    }


class OwnCalls:
    """For a worker. It must be made before CUDA starts."""

    def __init__(self):
        self.ring = Ring()
        self.so_far = []

    def own_calls(self):
        self.so_far += [call for call in self.ring.take()[0] if call.pid == os.getpid()]
        return self.so_far

    def channels(self):
        return compute_channels(self.own_calls())

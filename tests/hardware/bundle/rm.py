"""The calls of NVIDIA's resource manager that the run makes itself. None changes a setting."""

import ctypes
import fcntl
import os
import struct
import uuid
from pathlib import Path

FREE, CONTROL, ALLOC, CARD_INFO, REGISTER_FD = 0x29, 0x2A, 0x2B, 0xC8, 0xC9
CLIENT_CLASSES = (0x41, 0x0, 0x1)
DEVICE, SUBDEVICE = 0x80, 0x2080
HANDLE_INFO, ID_INFO, CLASS_LIST = 0xD02, 0x205, 0x800201
GID_INFO, GET_PIDS, DISABLE_CHANNELS = 0x2080014A, 0x2080018D, 0x2080110B
SCHEDULE, RESTART_RUNLIST = 0xA06C0101, 0xA06F0111
CARD = struct.Struct("=B15xI36xI12x")
CHANNELS_PER_CALL = 64

DEVICES = Path(os.environ.get("GPUPRIO_DEVICE_DIR", "/dev"))
IS_EMULATED = Path("/dev") != DEVICES


class Refused(Exception):
    pass


def is_channel(kind):
    return 0xC400 <= kind <= 0xFFFF and kind & 0xFF == 0x6F


def is_compute(kind):
    return 0xC400 <= kind <= 0xFFFF and kind & 0xFF == 0xC0


def is_graphics(kind):
    return 0xC400 <= kind <= 0xFFFF and kind & 0xFF == 0x97


def ioctl(descriptor, number, data):
    data = bytearray(data)
    fcntl.ioctl(descriptor, 3 << 30 | len(data) << 16 | ord("F") << 8 | number, data)
    return data


def call(descriptor, number, words, parameters):
    """Returns the four words and the parameters, as the driver has left them."""
    buffer = ctypes.create_string_buffer(parameters, len(parameters))
    address = ctypes.addressof(buffer) if parameters else 0
    arguments = struct.pack("=4IQ2I", *words, address, len(parameters), 0)
    *words, _, _, status = struct.unpack("=4IQ2I", ioctl(descriptor, number, arguments))
    if status:
        raise Refused(f"the driver answers with status {status:#x}")
    return words, buffer.raw


class Client:
    def __init__(self, descriptor, handle=None):
        self.descriptor = descriptor
        self.handle = handle or call(descriptor, ALLOC, (0, 0, 0, CLIENT_CLASSES[0]), b"")[0][2]

    def allocate(self, parent, kind, parameters):
        return call(self.descriptor, ALLOC, (self.handle, parent, 0, kind), parameters)[0][2]

    def control(self, target, command, parameters):
        return call(self.descriptor, CONTROL, (self.handle, target, command, 0), parameters)[1]

    def switch(self, subdevice, channels, disables):
        for first in range(0, len(channels), CHANNELS_PER_CALL):
            some = channels[first : first + CHANNELS_PER_CALL]
            padding = [0] * (CHANNELS_PER_CALL - len(some))
            lists = [self.handle] * len(some) + padding + some + padding
            parameters = struct.pack("=B3xI16x128I", disables, len(some), *lists)
            self.control(subdevice, DISABLE_CHANNELS, parameters)


class Gpu:
    def __init__(self, control_node, gpu_id, minor):
        node = os.open(DEVICES / f"nvidia{minor}", os.O_RDWR)
        ioctl(node, REGISTER_FD, struct.pack("=i", control_node))
        self.client = client = Client(control_node)
        info = client.control(client.handle, ID_INFO, struct.pack("=I28x", gpu_id))
        instance, subinstance = struct.unpack_from("=8x2I", info)
        device = client.allocate(
            client.handle, DEVICE, struct.pack("=2I48x", instance, client.handle)
        )
        self.subdevice = client.allocate(device, SUBDEVICE, struct.pack("=I", subinstance))
        gid = client.control(self.subdevice, GID_INFO, struct.pack("=4xI260x", 2))
        self.uuid = f"GPU-{uuid.UUID(bytes=gid[12:28])}"
        (count,) = struct.unpack_from("=I", client.control(device, CLASS_LIST, bytes(16)))
        classes = (ctypes.c_uint32 * count)()
        client.control(device, CLASS_LIST, struct.pack("=I4xQ", count, ctypes.addressof(classes)))
        self.engines = [kind for kind in classes if is_compute(kind) or is_graphics(kind)]

    def users(self):
        """The processes that can run kernels on it, or draw."""
        pids = set()
        for kind in self.engines:
            answer = self.client.control(self.subdevice, GET_PIDS, struct.pack("=4xI3804x", kind))
            (count,) = struct.unpack_from("=8xI", answer)
            pids.update(struct.unpack_from(f"=12x{count}I", answer))
        return pids

    def tells_of_handles(self):
        try:
            question = struct.pack("=2I8x", self.subdevice, 2)
            self.client.control(self.client.handle, HANDLE_INFO, question)
        except (Refused, OSError):
            return False
        return True


def open_gpus():
    """A card that refuses the calls of a GPU, as Thor's display does, is left out."""
    control_node = os.open(DEVICES / "nvidiactl", os.O_RDWR)
    gpus = []
    for valid, gpu_id, minor in CARD.iter_unpack(
        ioctl(control_node, CARD_INFO, bytes(32 * CARD.size))
    ):
        try:
            if valid:
                gpus.append(Gpu(control_node, gpu_id, minor))
        except Refused as refusal:
            print(f"nvidia{minor} is left out: {refusal}")
    return gpus

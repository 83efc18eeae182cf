"""Makes a compute and a copy channel through tinygrad's own ioctl client, and keeps them.

The emulator has no UVM and no memory to map, so no work is submitted.
"""

import os
import sys
from pathlib import Path

from tinygrad.runtime import ops_nv


class EmulatedNode(ops_nv.FileIOInterface):
    def __init__(self, path, flags):
        node = Path(os.environ["GPUPRIO_DEVICE_DIR"], Path(path).name)
        super().__init__(os.devnull if node.name == "nvidia-uvm" else str(node), flags)


ops_nv.FileIOInterface = EmulatedNode
ops_nv.NVKIface.uvm = lambda *_: None

rm = ops_nv.NVKIface(None, 0)
nv = ops_nv.nv_gpu
of_device = nv.NV0080_ALLOC_PARAMETERS(deviceId=rm.gpu_instance, hClientShare=rm.root)
device = rm.rm_alloc(rm.root, nv.NV01_DEVICE_0, of_device)
rm.rm_alloc(device, nv.NV20_SUBDEVICE_0, nv.NV2080_ALLOC_PARAMETERS())
tsg = rm.rm_alloc(device, nv.KEPLER_CHANNEL_GROUP_A, nv.NV_CHANNEL_GROUP_ALLOCATION_PARAMETERS())
for engine in (nv.AMPERE_COMPUTE_B, nv.AMPERE_DMA_COPY_B):
    channel = rm.rm_alloc(
        tsg, nv.AMPERE_CHANNEL_GPFIFO_A, nv.NV_CHANNELGPFIFO_ALLOCATION_PARAMETERS()
    )
    rm.rm_alloc(channel, engine)
print(0, flush=True)
sys.stdin.read()

"""A worker with real PyTorch."""

import gc
import hashlib
import os
import threading
import time

import torch
from calls import OwnCalls
from torch import nn
from worker import dismissed, serve

PERIOD = 1 / 30
# Batches grow until a frame and a step of training take this long, whatever the GPU is.
LEAST_FRAME, LEAST_STEP = 0.004, 0.03
LARGEST_FRAME_BATCH, LARGEST_TRAINING_BATCH = 64, 1 << 15


def timed(action):
    start = time.monotonic()
    action()
    torch.cuda.synchronize()
    return time.monotonic() - start


def whole_numbers(*shape):
    """Sums of their products are exact, in whatever order they are made."""
    return torch.randint(-1, 2, shape, generator=torch.Generator().manual_seed(1)).float().cuda()


def digest(*tensors):
    return hashlib.sha256(repr([it.cpu().tolist() for it in tensors]).encode()).hexdigest()


def inference(batch):
    model = nn.Sequential(nn.Conv2d(3, 128, 3, stride=2, padding=1))
    for _ in range(6):
        model.extend([nn.Conv2d(128, 128, 3, padding=1), nn.ReLU()])
    model.extend([nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(128, 10)])
    model.cuda().eval().requires_grad_(False)
    frames = torch.rand(batch, 3, 480, 480, device="cuda")
    return lambda: model(frames).cpu()


def training(batch):
    model = nn.Sequential(nn.Linear(4096, 4096), nn.ReLU(), nn.Linear(4096, 4096)).cuda()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.001)
    samples = torch.randn(batch, 4096, device="cuda")

    def step():
        optimizer.zero_grad()
        loss = model(samples).square().mean()
        loss.backward()
        optimizer.step()
        loss.item()

    return step


def graph_of(action):
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        action()
    return graph


def library_calls():
    """Each may launch through a way of NVIDIA's own, which the interposer does not see."""
    square = torch.rand(1024, 1024, device="cuda")
    half = square.bfloat16()
    heads = half.view(4, 4, 1024, 64)
    images = torch.rand(8, 64, 64, 64, device="cuda")
    filters = torch.rand(64, 64, 3, 3, device="cuda")
    recurrent = nn.LSTM(1024, 256).cuda()
    definite = square @ square.T + torch.eye(1024, device="cuda")
    sparse = torch.eye(1024).to_sparse_csr().cuda()
    return {
        "product": lambda: square @ square,
        "bfloat16 product": lambda: half @ half,
        "linear": lambda: nn.functional.linear(half, half, half[0]),
        "convolution": lambda: torch.conv2d(images, filters),
        "attention": lambda: nn.functional.scaled_dot_product_attention(heads, heads, heads),
        "LSTM": lambda: recurrent(square[:16]),
        "FFT": lambda: torch.fft.fft2(square),
        "Cholesky": lambda: torch.linalg.cholesky_ex(definite),
        "sparse product": lambda: sparse @ square,
        "sort": lambda: square.sort(),
        "copy": lambda: square.cpu(),
        "graph": graph_of(lambda: half.add_(0)).replay,
    }


class PyTorch(OwnCalls):
    def __init__(self):
        super().__init__()
        self.background = None
        self.outcomes = []
        self.stops = threading.Event()

    def version(self):
        return {"pytorch": torch.__version__, "cuda": torch.version.cuda}

    def computes(self):
        """The emulator's kernels do not."""
        return torch.ones(4, device="cuda").sum().item() == 4

    def results(self):
        torch.backends.cudnn.deterministic = True
        matrix = whole_numbers(256, 256)
        convolved = torch.conv2d(whole_numbers(1, 8, 32, 32), whole_numbers(8, 8, 3, 3))
        side = torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            product = matrix @ matrix
        torch.cuda.current_stream().wait_stream(side)
        graph = graph_of(lambda: product.add_(matrix))
        for _ in range(3):
            graph.replay()
        return digest(product, convolved, product.sort().values)

    def launch_us(self):
        one = torch.zeros(1, device="cuda")
        start = time.monotonic()
        for _ in range(200):
            one.add_(1)
        length = time.monotonic() - start
        torch.cuda.synchronize()
        return length / 200 * 1e6

    def prepare(self, name, batch):
        """Returns the batch. Without one, it finds one that fits this GPU."""
        make, least, size, largest = {
            "inference": (inference, LEAST_FRAME, 1, LARGEST_FRAME_BATCH),
            "training": (training, LEAST_STEP, 256, LARGEST_TRAINING_BATCH),
        }[name]
        while True:
            self.job = make(batch or size)
            shortest = min(timed(self.job) for _ in range(3))
            if batch or shortest >= least or size >= largest:
                gc.freeze()
                return batch or size
            size *= 2

    def prepare_checksum(self):
        matrix = whole_numbers(2048, 2048)

        def checksum():
            product = matrix
            for _ in range(8):
                product = (product @ matrix).remainder(3) - 1
            return digest(product.sum(0), product.sum(1))

        self.job = checksum
        return checksum()

    def frames(self, count):
        """The response of each, in microseconds."""
        responses = []
        while len(responses) < count and not dismissed.wait(-time.monotonic() % PERIOD):
            responses.append(round(timed(self.job) * 1e6))
        return responses

    def repeat(self):
        """Runs the job again and again, in the background."""

        def loop():
            while not (self.stops.is_set() or dismissed.is_set()):
                self.outcomes.append(self.job())

        self.background = threading.Thread(target=loop)
        self.background.start()

    def rounds(self):
        if not self.background.is_alive():
            raise RuntimeError("the job in the background has failed")
        return len(self.outcomes)

    def finish(self):
        """Returns what each round has."""
        self.stops.set()
        if self.background:
            self.background.join()
        return self.outcomes

    def fork(self):
        """Leaves a child that keeps the driver's files, as a data loader's worker does."""
        child = os.fork()
        if not child:
            time.sleep(60)
            os._exit(0)
        return child

    def profile(self):
        """The span of each library call, and of each kernel that the profiler has seen."""
        calls = {}
        for name, action in library_calls().items():
            try:
                timed(action)
                calls[name] = action
            except RuntimeError as error:
                print(f"{name} does not run: {error}")
        spans = []
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profiler:
            offset = time.time_ns() - time.monotonic_ns()
            for name, action in calls.items():
                # Each call gets a segment of its own, if it gets one.
                time.sleep(0.02)
                start = time.monotonic_ns()
                timed(action)
                spans.append((name, start, time.monotonic_ns()))
        kernels = [
            (
                event.name(),
                event.start_ns() - offset,
                event.start_ns() + event.duration_ns() - offset,
            )
            for event in profiler.profiler.kineto_results.events()
            if event.device_type() == torch.autograd.DeviceType.CUDA
        ]
        return {"calls": spans, "kernels": kernels}


if __name__ == "__main__":
    serve(PyTorch)

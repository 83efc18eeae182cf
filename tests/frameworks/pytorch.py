"""What PyTorch's users do. The arguments name the scenarios to run."""

import sys
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import nn

GPU = torch.device("cuda")


def perceptron():
    return nn.Sequential(nn.Linear(256, 512), nn.ReLU(), nn.Dropout(), nn.Linear(512, 10)).to(GPU)


def convolutional():
    return nn.Sequential(
        nn.Conv2d(3, 16, 3, padding=1),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Conv2d(16, 16, 3, groups=4),
        nn.ConvTranspose2d(16, 8, 2),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(8, 10),
    ).to(GPU)


def train(model, batches):
    optimizer = torch.optim.AdamW(model.parameters())
    for inputs, labels in batches:
        optimizer.zero_grad()
        outputs = model(inputs.to(GPU, non_blocking=True))
        loss = nn.functional.cross_entropy(outputs, labels.to(GPU, non_blocking=True))
        loss.backward()
        optimizer.step()
        loss.item()


def batches_of(*shape):
    return [(torch.randn(8, *shape), torch.randint(10, (8,))) for _ in range(5)]


def copies():
    values = torch.arange(1000)
    assert values.to(GPU).clone().cpu().equal(values)


def training():
    train(perceptron(), batches_of(256))


def loader():
    data = torch.utils.data.TensorDataset(torch.randn(64, 256), torch.randint(10, (64,)))
    batches = torch.utils.data.DataLoader(data, batch_size=8, num_workers=2, pin_memory=True)
    model = perceptron()
    for _ in range(2):
        train(model, batches)


def convolution():
    assert torch.backends.cudnn.is_acceptable(torch.empty(1, device=GPU))
    for benchmark in False, True:
        torch.backends.cudnn.benchmark = benchmark
        side = 32 + 8 * benchmark
        train(convolutional(), batches_of(3, side, side))
    model = convolutional().eval().to(memory_format=torch.channels_last)
    with torch.inference_mode():
        image = torch.randn(1, 3, 64, 64, device=GPU)
        grid = torch.randn(1, 32, 32, 2, device=GPU)
        model(nn.functional.grid_sample(image, grid, align_corners=True)).cpu()


def recurrence():
    sequences = torch.randn(20, 4, 32, device=GPU)
    for model in (
        nn.LSTM(32, 64, num_layers=2, dropout=0.1, bidirectional=True),
        nn.LSTM(32, 64, proj_size=16),
        nn.GRU(32, 64, bias=False),
    ):
        weights = [tensor.detach().clone() for tensor in model.parameters()]
        model.to(GPU)(sequences)[0].sum().backward()
        # PyTorch has moved them to where cuDNN wants them, so none may lie over another.
        assert all(now.cpu().equal(then) for now, then in zip(model.parameters(), weights))


def autocast():
    model = nn.TransformerEncoderLayer(128, 4, batch_first=True).to(GPU)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    scaler = torch.amp.GradScaler()
    for precision in torch.float16, torch.bfloat16:
        with torch.autocast("cuda", precision):
            loss = model(torch.randn(4, 32, 128, device=GPU)).sum()
            loss = loss + convolutional()(torch.randn(2, 3, 32, 32, device=GPU)).sum()
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()


def streams():
    matrix = torch.randn(1024, 1024, device=GPU)
    # More than a thread keeps tickets for.
    sides = [torch.cuda.Stream(priority=-(index % 2)) for index in range(6)]
    start, end = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
    start.record()
    for side in sides * 3:
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            product = matrix @ matrix
        torch.cuda.current_stream().wait_stream(side)
        product.record_stream(torch.cuda.current_stream())
    end.record()
    end.synchronize()
    assert start.elapsed_time(end) > 18 * 0.4


def graphs():
    model = perceptron()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    inputs = torch.randn(8, 256, device=GPU)

    def step():
        model(inputs).sum().backward()
        optimizer.step()

    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        step()
    torch.cuda.current_stream().wait_stream(side)
    optimizer.zero_grad()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        step()
    for _ in range(20):
        graph.replay()
    sample = torch.randn(8, 3, 32, 32, device=GPU)
    train(torch.cuda.make_graphed_callables(convolutional(), (sample,)), batches_of(3, 32, 32))


def threads():
    def serve():
        with torch.cuda.stream(torch.cuda.Stream()):
            training()

    with ThreadPoolExecutor() as pool:
        for done in [pool.submit(serve) for _ in range(3)]:
            done.result()


def sorting():
    values = torch.randn(100_000, device=GPU)
    values.sort()
    values.cumsum(0)


def compiling():
    """It needs NVIDIA's wheels: NVRTC for the first, and Triton for the second."""
    torch.randn(9, device=GPU).erfinv()
    torch.compile(lambda matrix: (matrix @ matrix).relu())(torch.randn(64, 64, device=GPU))


for scenario in sys.argv[1:]:
    globals()[scenario]()
    torch.cuda.synchronize()

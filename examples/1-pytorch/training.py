"""Trains a network on random numbers, until it is ended."""

import itertools

import torch
from torch import nn

model = nn.Sequential(nn.Linear(4096, 4096), nn.ReLU(), nn.Linear(4096, 4096)).cuda()
optimizer = torch.optim.SGD(model.parameters(), lr=0.001)
batch = torch.randn(2048, 4096, device="cuda")

for step in itertools.count():
    optimizer.zero_grad()
    loss = model(batch).square().mean()
    loss.backward()
    optimizer.step()
    loss.item()
    if step == 0:
        print("Training has started.", flush=True)

"""Hugging Face Accelerate, with bfloat16 autocast and clipping. Run it with python or with `accelerate launch`."""

import torch
from accelerate import Accelerator
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_vrhalpern import VRHalpernAdam

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)
model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

accelerator = Accelerator(mixed_precision="bf16")
model, optimizer, loader = accelerator.prepare(
    model,
    VRHalpernAdam(model.parameters(), lr=5e-3, modules=model),
    DataLoader(TensorDataset(images, labels), batch_size=64, shuffle=True),
)

for _ in range(6):
    for x, y in loader:

        def closure():
            loss = nn.functional.cross_entropy(model(x), y)
            accelerator.backward(loss)
            accelerator.clip_grad_norm_(model.parameters(), 1.0)
            return loss

        optimizer.step(closure)

accuracy = (model(images.to(accelerator.device)).argmax(1).cpu() == labels).float().mean()
accelerator.print(f"accuracy {accuracy:.3f}")

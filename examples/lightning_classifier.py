"""Lightning's automatic optimization already passes a closure, so only configure_optimizers changes."""

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_vrhalpern import VRHalpernAdam


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 64), nn.BatchNorm1d(64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def configure_optimizers(self):
        return VRHalpernAdam(self.parameters(), lr=5e-3, modules=self)


def train(epochs, checkpoint=None):
    torch.manual_seed(0)
    model = Classifier()
    trainer = lightning.Trainer(max_epochs=epochs, gradient_clip_val=1.0, logger=False, enable_checkpointing=False)
    trainer.fit(model, DataLoader(TensorDataset(images, labels), batch_size=64), ckpt_path=checkpoint)
    return model, trainer


digits = load_digits()
images, labels = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)

train(2)[1].save_checkpoint("runs/lightning.ckpt")
resumed, unbroken = train(4, "runs/lightning.ckpt")[0], train(4)[0]
print(f"accuracy {(resumed.network.eval()(images).argmax(1) == labels).float().mean():.3f}")
print("resumed exactly", all(map(torch.equal, resumed.parameters(), unbroken.parameters())))

"""The features of a pretrained network, and FID and KID in them."""

import importlib.util
import math
import warnings
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torchvision.transforms.functional import rgb_to_grayscale

from ...._runtime import checks
from ...._runtime.extras import install_command
from ..._data.data import Data
from ..._data.samples import Samples, shuffled
from ..._data.transparency import over
from ..._run import timm_networks
from ..._run.precision import has_quick_bfloat16

DEFAULT = "timm/vit_small_patch14_dinov2.lvd142m"  # which was trained without labels, and on no task of ours
DEFAULT_COUNT = 10_000
_FEWEST = 4  # real images
_PIXELS = 2**18  # that the network takes at a time
_SUBSETS, _SUBSET_SIZE = 50, 1000  # of KID


class _Given(nn.Identity):
    """An identity feature extractor for torchmetrics, so that FID and KID share one pass through the network."""

    def __init__(self, num_features: int) -> None:
        super().__init__()
        self.num_features = num_features


class Features:
    """The pooled last layer of one of timm's networks.

    Args:
        name: as on the Hugging Face Hub, such as timm/resnet18.a1_in1k, or a folder with a copy of those files.
        size: the side to which images are resized. By default it is the one at which the network was trained.
    """

    def __init__(
        self, name: str, size: int | None = None, device: torch.device | str = "cpu", precision: str = "float32"
    ) -> None:
        if size is not None:
            checks.count("feature_size", size)
            checks.at_most("feature_size", size, 1024)
        self._network, self._device = timm_networks.load(name, classes=0).eval(), device
        settings = timm_networks.inputs_of(self._network)
        self._size = size or settings["input_size"][-1]
        if hasattr(self._network, "set_input_size"):  # a transformer's positions
            self._network.set_input_size((self._size, self._size))
        self._dtype = getattr(torch, precision)
        self._network.to(device, self._dtype, memory_format=torch.channels_last)
        self._mean, self._spread = (torch.tensor(settings[key]).view(-1, 1, 1) for key in ("mean", "std"))
        self.name = f"{name} at {self._size} x {self._size}"
        try:
            self([torch.zeros(1, 3, 8, 8)])
        except (RuntimeError, AssertionError) as error:
            raise ValueError(f"{self.name} does not run ({error}). Leave out --feature_size.") from None

    @torch.no_grad()
    def __call__(self, pieces: Iterable[Tensor]) -> Tensor:
        """The features of images from 0 to 1. Transparent ones are composited over grey, where white and black show."""
        rows = []
        for images in (some for piece in pieces for some in piece.split(max(1, _PIXELS // self._size**2))):
            images = over(images.clamp(0, 1), 0.5).mul(255).round().div(255).expand(-1, 3, -1, -1)
            images = rgb_to_grayscale(images) if len(self._mean) == 1 else images
            images = nn.functional.interpolate(images, (self._size, self._size), mode="bilinear", antialias=True)
            images = ((images - self._mean) / self._spread).to(
                self._device, self._dtype, memory_format=torch.channels_last
            )
            rows.append(self._network(images).float().cpu())
        return torch.cat(rows)


def features_for(name: str | None, data: Data, device: torch.device, notes: list[str]) -> Features | None:
    """The network in which a run is scored. A run that cannot get the default one goes on, with the small network."""
    if name in (None, "none"):
        return None
    size = 14 * min(9, max(5, math.ceil(min(data.train.shape[1:]) / 14)))  # whole patches, from 70 to 126 pixels
    try:
        return Features(str(name), size, device, "bfloat16" if has_quick_bfloat16(device) else "float32")
    except ValueError:
        if name != DEFAULT:
            raise
        notes.append(f"{name} cannot be had, so the scores come from a small network, which flatters photographs.")
        return None


def fid_and_kid(real: Tensor, other: Tensor) -> dict[str, float]:
    """Between two sets of features."""
    from torchmetrics.image.fid import FrechetInceptionDistance
    from torchmetrics.image.kid import KernelInceptionDistance

    given, subset_size = _Given(real.shape[1]), min(_SUBSET_SIZE, len(real), len(other))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*will save all extracted features")
        fid, kid = FrechetInceptionDistance(given), KernelInceptionDistance(given, _SUBSETS, subset_size)
    for metric in fid, kid:
        metric.update(real, real=True)
        metric.update(other, real=False)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return {"fid": float(fid.compute()), "kid": float(kid.compute()[0])}


class PretrainedScorer:
    """Computes FID and KID against one data set.

    Attributes:
        count: how many samples it takes; at most this many real images are compared with them.
    """

    def __init__(self, data: Data, features: Features, count: int | None = None) -> None:
        if not importlib.util.find_spec("torchmetrics"):
            raise ValueError(f"FID and KID need torchmetrics. Run {install_command('fid')}.")
        if not data.is_images or len(data.train) < _FEWEST:
            raise ValueError(
                f"FID and KID need {_FEWEST} or more images, and {data.source} has not. Leave out --features."
            )
        self.count = DEFAULT_COUNT if count is None else count
        checks.count("count", self.count, least=_FEWEST)
        checks.at_most("count", self.count, 1_000_000)
        self._data, self._features = data, features
        self._real = self._of(data.train)

    def _of(self, samples: Samples) -> Tensor:
        return self._features(samples.pieces(shuffled(len(samples))[: self.count]))

    def __call__(self, pieces: Iterable[Tensor]) -> dict[str, float]:
        return fid_and_kid(self._real, self._features(pieces))

    def floor(self) -> dict[str, float]:
        """The scores of half the real images against the rest. FID grows as sets shrink, so it is rescaled."""
        first, second = self._real.chunk(2)
        scores = fid_and_kid(first, second)
        scores["fid"] *= (1 / len(self._real) + 1 / self.count) / (1 / len(first) + 1 / len(second))
        return scores

    def account(self) -> str:
        return f"{self._features.name}, on {self.count:,} samples and {len(self._real):,} real images"

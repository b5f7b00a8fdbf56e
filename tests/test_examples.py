"""Every example runs as it stands, and does what it says."""

import re
import runpy

import pytest
from helpers import ROOT, scoring_quickly

# What each prints, and a condition on the numbers in it.
CLAIMS = {
    "swap_into_a_loop": (r"accuracy (\S+);", lambda accuracy: accuracy > 0.85),
    "custom_game": (
        r"mean (\S+) (\S+),.*\ndeviation (\S+) (\S+),",
        lambda *m: m == pytest.approx((2, -1, 0.5, 1.5), abs=0.2),
    ),
    "constrained_game": (
        r"converged True, residual (\S+)\nduality gap (\S+),",
        lambda r, gap: r <= 1e-4 and gap < 2e-4,
    ),
    "auc_maximisation": (
        r"residual (\S+) after (\S+) passes\nAUC (\S+)\n.*\nVRHalpern .* (\S+)\nAdam .* (\S+)",
        lambda residual, passes, auc, ours, adam: (
            residual <= 1e-8 and passes < 200 and auc > 0.97 and ours < adam / 100
        ),
    ),
    "vqgan_tokenizer": (r"PSNR (\S+) dB, with (\S+) of", lambda psnr, codes: psnr > 14 and codes > 30),
    "vocoder": (r"spectral error (\S+), from (\S+)", lambda after, before: after < before / 3),
    "worst_group": (
        r"Converged.*" + 4 * r"\ngroup \d: loss (\S+), weight (\S+)",
        lambda *pairs: all(loss == max(pairs[::2]) or weight == 0 for loss, weight in zip(pairs[::2], pairs[1::2])),
    ),
    "fair_classifier": (
        r"Converged.*\n.*violation=(\S+), multiplier=(\S+)\)",
        lambda violation, multiplier: violation < 1e-6 and multiplier > 0.01,
    ),
    "constrained_network": (
        r"plain +\S+ +(\S+) (\S+) .*\n.*parity +(\S+) +(\S+) .*\n.*odds +\S+ +\S+ (\S+) (\S+)",
        lambda gap, true_gap, accuracy, *held: min(gap, true_gap) > 0.08 and accuracy > 0.7 and max(held) < 0.055,
    ),
    "cvar": (
        r"plain: mean loss (\S+), CVaR (\S+)\nCVaR: mean loss (\S+), CVaR (\S+)",
        lambda mean, tail, its_mean, its_tail: mean < its_mean and its_tail < 0.75 * tail,
    ),
    "own_gan": (r"ours: Frechet distance (\S+)\nadam: Frechet distance (\S+)", lambda ours, adam: ours < adam),
    "dcgan_two_optimizers": (r"pixel error (\S+);", lambda error: error < 0.15),
    "lightning_classifier": (r"accuracy (\S+)\nresumed exactly True", lambda accuracy: accuracy > 0.9),
    "lightning_gan": (r"mean (\S+) (\S+),", lambda *mean: mean == pytest.approx((2, -1), abs=0.2)),
    "with_accelerate": (r"accuracy (\S+)", lambda accuracy: accuracy > 0.9),
}
# Lightning and Accelerate give advice through warnings, such as to use more workers.
THEIR_WARNINGS = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(path.stem, marks=[THEIR_WARNINGS] if re.search("lightning|accelerate", path.stem) else [])
        for path in sorted((ROOT / "examples").glob("*.py"))
    ],
)
def test_example(name, capsys):
    with scoring_quickly():
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    (pattern, holds), output = CLAIMS[name], capsys.readouterr().out
    found = re.search(pattern, output)
    assert found and holds(*map(float, found.groups())), output[-300:]

"""An audit's figures in words, for the terminal and for the page."""

from typing import Any

from .._data.text.strings import printable

PIXELS, OWN_UNITS, DEVIATIONS = "pixels from 0 to 1", "the inputs' own units", "each input's standard deviation"
OWN_RANGE = "shares of the span from the data's darkest to its brightest value, which need not be pixels"
NO_PROOF = (
    "An attack proves no robustness: a stronger one may break more samples, so the true figure can only be lower."
)


def epsilon_in_words(epsilon: float, is_pixels: bool) -> str:
    """8/255 where that is how people write it."""
    levels = round(epsilon * 255)
    is_in_levels = is_pixels and 0 < levels < 51 and abs(epsilon * 255 - levels) < 1e-4
    return f"{levels}/255" if is_in_levels else f"{epsilon:.4g}"


def attack_in_words(audit: dict[str, Any]) -> str:
    is_pixels = audit["units"].startswith("pixels") and audit["norm"] == "linf"
    return f"{audit['norm']} epsilon {epsilon_in_words(audit['epsilon'], is_pixels)}, in {audit['units']}"


def summary_of(audit: dict[str, Any]) -> str:
    """From `AuditReport.as_dict`."""
    lines = [f"Audited {audit['samples']:,} samples at {attack_in_words(audit)}:"]
    for name, interval in ("clean", "clean_interval"), ("robust", "interval"):
        low, high = audit[interval]
        lines.append(f"  {name:<6} {audit[name]:6.1%}  (95% interval {low:.1%} to {high:.1%})")
    lines += [*audit["notes"], *(f"Warning: {warning}" for warning in audit["warnings"]), NO_PROOF]
    return "\n".join(map(printable, lines))

"""A picture of a worst distribution. Pillow draws it, since importing matplotlib would slow every run."""

from __future__ import annotations

import io
from collections.abc import Mapping

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torchrcc.results.formatting import number, percent, scenario_table, telling_columns

MOST_ROWS = 10
# No wider than TensorBoard's cards, which shrink a picture by dropping pixels.
_WIDTH, _LEFT, _RIGHT, _TOP, _ROW = 320, 104, 292, 40, 42
_PAPER, _INK, _AXIS, _HOLDS, _FAILS = range(5)
_PALETTE = bytes.fromhex("ffffff 202020 b0b0b0 3b75af d62728")


def distribution_picture(title: str, atoms: Mapping[str, Tensor], weights: Tensor, failing: Tensor) -> bytes:
    """A PNG with an axis for each parameter, and on it a disc for each scenario, its area the probability."""
    names, values = scenario_table(atoms, weights)
    columns = telling_columns(values, weights, failing if failing.any() else weights > 0, MOST_ROWS)
    image = Image.new("P", (_WIDTH, _TOP + _ROW * len(columns)), _PAPER)
    image.putpalette(_PALETTE)
    draw = ImageDraw.Draw(image)
    draw.font = ImageFont.load_default(12)  # type: ignore[assignment]
    draw.text((6, 4), f"{_drawable(title, 28)}: area is probability.", _INK)
    if failing.any():
        draw.text((6, 20), f"Red scenarios fail: {percent(weights[failing].sum().item())} in all.", _FAILS)
    # The failing scenarios are small, so they are drawn last.
    order = sorted(range(len(weights)), key=lambda at: (bool(failing[at]), -weights[at].item()))
    for row, column in enumerate(columns):
        y, points = _TOP + _ROW * row + 14, values[:, column].tolist()
        low, high = min(points), max(points)
        draw.line((_LEFT, y, _RIGHT, y), _AXIS)
        draw.text((6, y), _drawable(names[column], 13), _INK, anchor="lm")
        for at in order:
            x = _LEFT + (_RIGHT - _LEFT) * ((points[at] - low) / (high - low) if high > low else 0.5)
            radius = max(13 * max(weights[at].item(), 0) ** 0.5, 3)
            box = (x - radius, y - radius, x + radius, y + radius)
            draw.ellipse(box, _FAILS if failing[at] else _HOLDS, _PAPER)
        for x, value in ((_LEFT, low), (_RIGHT, high)):
            draw.text((x, y + 12), number(value, 4), _INK, anchor="ma")
    buffer = io.BytesIO()
    image.save(buffer, "PNG", bits=4)
    return buffer.getvalue()


def _drawable(text: str, most: int) -> str:
    """Pillow's own font has little beyond ASCII."""
    text = ascii(text)[1:-1]
    return text if len(text) <= most else f"{text[: most - 7]}..{text[-5:]}"

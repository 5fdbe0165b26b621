"""Draws the README's chart from the table in docs/repair-traffic.md: `python -m benchmarks.chart`."""

from pathlib import Path

_DOCS = Path(__file__).parents[1] / "docs"
_SERIES = [
    ("rackmsr", "#1763c6"),
    ("Reed-Solomon, summed in each rack", "#8b949e"),
    ("Reed-Solomon", "#c2c8cf"),
]
_LEFT, _TOP, _BAR, _GAP, _PIXELS_A_SHARD = 130, 70, 20, 18, 42


def default_code() -> list[list[float]]:
    """Lost, bound, auto, rack and plain, from the table's first three rows."""
    lines = (_DOCS / "repair-traffic.md").read_text().splitlines()
    first = next(number for number, line in enumerate(lines) if line.startswith("| Code | Case")) + 2
    return [[float(cell) for cell in line.split("|")[4:-1]] for line in lines[first : first + 3]]


def draw(rows: list[list[float]]) -> str:
    shapes = [
        '<text x="16" y="26" font-weight="bold">Shards moved between racks by one repair, measured</text>'
    ]
    x = _LEFT
    for name, colour in _SERIES:
        shapes.append(f'<rect x="{x}" y="42" width="12" height="12" fill="{colour}"/>')
        shapes.append(f'<text x="{x + 17}" y="53">{name}</text>')
        x += 40 + 7 * len(name)
    y = _TOP
    for lost, bound, *measured in rows:
        shapes.append(f'<text x="16" y="{y + 35}">{lost:g} of a rack lost</text>')
        for value, (_, colour) in zip(measured, _SERIES, strict=True):
            width = round(value * _PIXELS_A_SHARD)
            label = f"{value:g}" + (", the cut-set bound" if value == bound else "")
            shapes.append(f'<rect x="{_LEFT}" y="{y}" width="{width}" height="{_BAR - 3}" fill="{colour}"/>')
            shapes.append(f'<text x="{_LEFT + width + 6}" y="{y + 13}">{label}</text>')
            y += _BAR
        y += _GAP
    frame = f'width="680" height="{y}"'
    font = 'font-family="sans-serif" font-size="13" fill="#1f2328"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {frame} {font}>'
    return "\n".join([opening, f'<rect {frame} rx="6" fill="#fff"/>', *shapes, "</svg>\n"])


if __name__ == "__main__":
    (_DOCS / "images" / "traffic.svg").write_text(draw(default_code()))

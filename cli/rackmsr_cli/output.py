"""How things are shown. Text from users or from the network is never taken for markup or control codes."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console, RenderableType
    from rich.table import Table

    from rackmsr.reports import Profile

_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")
_PIPE_COLUMNS = 120


def printable(text: str) -> str:
    """With escapes for whatever a terminal would act on."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def shown_key(key: str) -> str:
    """The key as it is; or in quotes, with escapes, if it could be misread."""
    return key if key.isprintable() and key == key.strip() and not key.startswith(("'", '"')) else repr(key)


def size(count: float) -> str:
    unit = 0
    while count >= 1023.95 and unit < len(_UNITS) - 1:
        count, unit = count / 1024, unit + 1
    return f"{count:.{1 if unit else 0}f} {_UNITS[unit]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def moment(nanoseconds: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(nanoseconds / 1e9))


def code(profile: "Profile") -> str:
    parity = profile.racks * profile.nodes_per_rack - profile.k
    shape = f"{profile.racks} racks × {counted(profile.nodes_per_rack, 'node')}"
    return f"{profile.k}+{parity} over {shape}, {counted(profile.helpers, 'helper')}, {profile.family}"


def bar(value: float, largest: float, width: int) -> str:
    eighths = round(8 * width * value / largest) if largest else 0
    return "█" * (eighths // 8) + " ▏▎▍▌▋▊▉"[eighths % 8].strip()


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))


def warn(message: str) -> None:
    print("rackmsr:", printable(message), file=sys.stderr)


def console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if terminal else _PIPE_COLUMNS
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width, soft_wrap=True)


def table(*headings: str) -> "Table":
    """With no rules. A heading that starts with ">" has its column set to the right."""
    from rich.table import Table

    grid = Table(box=None, header_style="dim", show_header=any(name.strip(">") for name in headings))
    grid.padding, grid.pad_edge = (0, 0, 0, 2), True
    for name in headings:
        grid.add_column(
            name.lstrip(">"), justify="right" if name.startswith(">") else "left", overflow="fold"
        )
    return grid


def show(screen: "Console", block: "RenderableType") -> None:
    """Print a table or a padded block, wrapped to fit and with no spaces at the ends of its lines."""
    from rich.text import Text

    for segments in screen.render_lines(block, pad=False):
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        screen.print(line)


@contextmanager
def working(message: str) -> Iterator[None]:
    """A spinner, on a terminal, that leaves nothing behind."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.text import Text

    with console(stderr=True).status(Text(printable(message))):
        yield

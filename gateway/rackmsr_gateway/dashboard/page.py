"""Turns the cluster's status and traffic into the page."""

import base64
import hashlib
import math
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.resources import files

import jinja2

from rackmsr.reports import Flow, NodeStatus, Status, Traffic

_SHADES = 5
_REPAIRS_SHOWN = 8
_QUEUE_SHOWN = 10
_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB")


@dataclass(frozen=True)
class Cell:
    """`shade` is 0 for no bytes, and rises to its limit at the busiest pair of racks."""

    destination: str
    payload_bytes: int
    shade: int


class Page:
    """One document with its style and script inside. `policy` lets a browser run those and nothing else."""

    def __init__(self) -> None:
        folder = files(__package__)
        template, style, script = (
            (folder / name).read_text("utf-8") for name in ("page.html", "style.css", "refresh.js")
        )
        environment = jinja2.Environment(
            autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters.update(
            size=size, count="{:,}".format, moment=_moment, visible=visible, look=_look
        )
        self._template = environment.from_string(template, {"style": style, "script": script})
        self.policy = (
            f"default-src 'none'; style-src {_source(style)}; script-src {_source(script)}; "
            "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
        )

    def render(self, status: Status, traffic: Traffic, now_ns: int) -> str:
        totals: Counter[str] = Counter()
        for flow in traffic.flows:
            if "coordinator" in (flow.source, flow.destination):
                totals["coordinator"] += flow.payload_bytes
            elif flow.operation == "get":
                totals["clients"] += flow.payload_bytes
            else:
                totals["across" if flow.crosses_racks else "within"] += flow.payload_bytes
        return self._template.render(
            problem="",
            now_ns=now_ns,
            status=status,
            nodes=[node for node in status.nodes if node.membership != "drained"],
            heat=heat_map([rack.name for rack in status.racks], traffic.flows),
            totals=totals,
            queue=status.queue[:_QUEUE_SHOWN],
            repairs=[repair for repair in traffic.repairs if not repair.dry_run][:_REPAIRS_SHOWN],
        )

    def render_problem(self, problem: str, now_ns: int) -> str:
        return self._template.render(problem=problem, now_ns=now_ns)


def heat_map(racks: list[str], flows: list[Flow]) -> dict[str, list[Cell]]:
    """A row for each sending rack. Racks that have left the cluster keep theirs."""
    moved: Counter[tuple[str, str]] = Counter()
    for flow in flows:
        if flow.crosses_racks:
            moved[flow.source, flow.destination] += flow.payload_bytes
    names = racks + sorted({name for pair in moved for name in pair} - set(racks))
    most = max(moved.values(), default=0) or 1
    return {
        source: [Cell(to, moved[source, to], math.ceil(_SHADES * moved[source, to] / most)) for to in names]
        for source in names
    }


def size(count: int) -> str:
    power = min(max(count.bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    return f"{count / 1024**power:.1f} {_UNITS[power]}" if power else f"{count} B"


def visible(text: str) -> str:
    """Spells out control characters, and those that would reverse the text around them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _look(node: NodeStatus) -> str:
    return (
        "bad"
        if node.state != "up"
        else "warn"
        if node.missing_shards or node.detail or node.membership != "active"
        else "good"
    )


def _moment(time_ns: int) -> str:
    return f"{datetime.fromtimestamp(time_ns // 10**9, UTC):%Y-%m-%d %H:%M:%S}"


def _source(inline: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(inline.encode()).digest()).decode()}'"

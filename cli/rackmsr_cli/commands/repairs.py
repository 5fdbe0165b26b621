"""repair, scrub, pack and recover-catalog."""

from dataclasses import asdict
from enum import StrEnum
from typing import Annotated

from typer import Option

from rackmsr import DataLoss
from rackmsr.reports import RepairReport
from rackmsr_cli import output
from rackmsr_cli.flags import Json, Remote
from rackmsr_cli.output import counted, printable, shown_key, size, warn

_LINES_SHOWN = 20
_BAR_COLUMNS = 24


class Strategy(StrEnum):
    AUTO = "auto"
    RACK = "rack"
    PLAIN = "plain"


def repair(
    where: Remote,
    strategy: Annotated[
        Strategy,
        Option(help="auto: the cheapest plan. rack, plain: Reed-Solomon's, with and without sums in racks."),
    ] = Strategy.AUTO,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the plan and its bytes; change nothing.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Find what is missing, rebuild it, and report the bytes moved."""
    with where.client() as client, output.working("Planning" if dry_run else "Repairing"):
        report = client.repair(strategy.value, dry_run=dry_run)
    if as_json:
        output.print_json(asdict(report))
    else:
        _show(report)
    if report.unrecoverable:
        raise DataLoss(
            f"too few shards are in reach to repair {counted(len(report.unrecoverable), 'object')}. "
            "Bring back nodes that are down, then repair again"
        )


def scrub(where: Remote, as_json: Json = False) -> None:
    """Read and check every stored byte, and mark bad shards for repair."""
    with where.client() as client, output.working("Scrubbing"):
        report = client.scrub()
    if as_json:
        output.print_json(asdict(report))
        return
    found = f"{report.corrupt_shards:,} corrupt, {report.missing_shards:,} missing"
    print(f"Checked {counted(report.checked_shards, 'shard')}: {found}.")
    if report.checked_copies:
        print(f"The journals were checked too: {counted(report.checked_copies, 'record')}.")
    _list("", report.findings)
    if report.skipped_nodes:
        warn(f"not checked, as they are down: {', '.join(report.skipped_nodes)}")
    if report.corrupt_shards or report.missing_shards:
        print("They are marked for repair. `rackmsr repair` does it now.")


def pack(where: Remote, as_json: Json = False) -> None:
    """Move small objects into packs now, and wait until dead objects' space is back."""
    with where.client() as client, output.working("Packing"):
        report = client.pack()
    if as_json:
        output.print_json(asdict(report))
    else:
        print(
            f"Packed {counted(report.packed_objects, 'object')}, and got back {size(report.reclaimed_bytes)}."
        )


def recover_catalog(
    where: Remote,
    discard_orphans: Annotated[
        bool, Option("--discard-orphans", help="Delete segments of no whole object. Needs every node up.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Rebuild a lost catalog from what the nodes hold."""
    with where.client() as client, output.working("Reading the nodes"):
        report = client.recover_catalog(discard_orphans=discard_orphans)
    if as_json:
        output.print_json(asdict(report))
        return
    print(f"Recovered {counted(report.objects, 'object')} and {counted(report.deletions, 'deletion')}.")
    if report.orphan_segments:
        fate = "Discarded" if discard_orphans else "Kept"
        print(f"{fate} {counted(report.orphan_segments, 'segment')} of no whole object.")
    _list("Too few shards to read:", list(map(shown_key, report.incomplete)))
    if report.skipped_nodes:
        warn(f"not read, as they are down: {', '.join(report.skipped_nodes)}")


def _show(report: RepairReport) -> None:
    from rich.padding import Padding
    from rich.text import Text

    console = output.console()
    work = f"{counted(report.rebuilt_shards, 'shard')}, {size(report.rebuilt_bytes)}, with {report.strategy}"
    if not report.rebuilt_shards:
        stuck = report.unrecoverable or report.waiting or report.faults
        sound = "No shard is missing." if report.restored_copies else "Nothing is missing."
        console.print("Nothing can be rebuilt now." if stuck else sound, style="bold")
    elif report.dry_run:
        console.print(f"Would rebuild {work}. Nothing was changed.", style="bold")
    else:
        console.print(f"Rebuilt {work}, in {report.seconds:.2f} s", style="bold")
    if report.restored_copies:
        console.print(f"Wrote {counted(report.restored_copies, 'journal record')} anew.")

    if report.rebuilt_bytes:
        rows = [
            ("Predicted" if report.dry_run else "Measured", report.cross_rack_payload_bytes, "green"),
            (
                "Cut-set bound*" if report.cut_set_bound_applies else "As lone losses*",
                report.cut_set_bound_bytes,
                "dim",
            ),
            ("Plain Reed-Solomon*", report.plain_bytes, "dim"),
        ]
        grid, largest = output.table("", ">Across racks", ">Per byte", ""), max(row[1] for row in rows)
        for label, count, style in rows:
            ratio = f"{count / report.rebuilt_bytes:.2f}"
            grid.add_row(label, size(count), ratio, Text(output.bar(count, largest, _BAR_COLUMNS), style))
        console.print()
        output.show(console, grid)
        wire = "" if report.dry_run else f"Whole messages: {size(report.cross_rack_wire_bytes)}. "
        read = f"Helpers {'would ' if report.dry_run else ''}read {size(report.helper_read_bytes)}."
        console.print(f"  * computed. {wire}{read}", style="dim")

    for case in report.cases:
        scope = f"{counted(case.lost_shards, 'shard')} in {counted(case.segments, 'segment')}"
        predicted = f": {scope}, {size(case.predicted_bytes)} predicted"
        console.print(Text.assemble("\n  ", (printable(case.case), "bold"), predicted))
        for line in [case.reason, *(case.steps if report.dry_run else [])]:
            output.show(console, Padding(printable(line), (0, 0, 0, 4), expand=False))
    _list("\nPlanned around:", report.faults)
    _list("\nWaiting:", report.waiting)
    _list("\nUnrecoverable:", list(map(shown_key, report.unrecoverable)))


def _list(heading: str, lines: list[str]) -> None:
    if lines and heading:
        print(heading)
    for line in lines[:_LINES_SHOWN]:
        print(f"  {printable(line)}")
    if len(lines) > _LINES_SHOWN:
        print(f"  and {len(lines) - _LINES_SHOWN:,} more; see --json")

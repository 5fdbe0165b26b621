"""The `rackmsr` command: finds the subcommand, and turns every failure into a plain line."""

import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import typer

from rackmsr_cli import flags
from rackmsr_cli.output import printable

# By name, in the order of the help: the module that has a function, or a group, of that name.
_COMMANDS = {
    "demo": "demo",
    "up": "lifecycle",
    "down": "lifecycle",
    "put": "objects",
    "get": "objects",
    "ls": "objects",
    "stat": "objects",
    "rm": "objects",
    "status": "status",
    "traffic": "traffic",
    "repair": "repairs",
    "scrub": "repairs",
    "pack": "repairs",
    "fault": "lifecycle",
    "plan": "plan",
    "key": "keys",
    "node": "membership",
    "rack": "membership",
    "rebalance": "membership",
    "recover-catalog": "repairs",
    "move-catalog": "lifecycle",
    "init": "hosting",
    "serve": "hosting",
    "compose": "hosting",
}
_INTERRUPTED = 130


def build(arguments: Sequence[str] = ()) -> typer.Typer:
    """With only the command that `arguments` start with, if any: loading them all would slow each."""
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback(invoke_without_command=True)(flags.expand(_root))
    for name in arguments[:1] if arguments and arguments[0] in _COMMANDS else _COMMANDS:
        module = importlib.import_module(f"rackmsr_cli.commands.{_COMMANDS[name]}")
        command = getattr(module, name.replace("-", "_"))
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(flags.expand(command))
    return app


def main() -> NoReturn:
    if sys.argv[1:3] in (["serve", "host"], ["serve", "rack"]):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # A reload, and the configuration is yet to be read.
    # Whatever cleans up after Ctrl-C should do so after these too, unless nohup says to carry on.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    # gRPC's core would add its own account of a failed handshake to the one line that says it.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    try:
        # What loads now lives to the end. Searching it for garbage, now and at exit, only slows the command.
        gc.disable()
        command = typer.main.get_command(build(sys.argv[1:]))
        gc.freeze()
        gc.enable()
        status = command.main(prog_name="rackmsr", standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        context = getattr(error, "ctx", None)
        hint = f"See `{context.command_path if context else 'rackmsr'} --help`."
        _fail(f"{' '.join(error.format_message().split())}\n{hint}", error.exit_code)
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except Exception as error:
        if os.environ.get("RACKMSR_DEBUG"):
            raise
        _fail(describe(error), 1)
    if not status and sys.argv[1:2] in (["ls"], ["stat"]):
        os._exit(0)  # These have nothing to clean up, and taking gRPC apart is a tenth of their time.
    sys.exit(status or 0)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if any(kind.__module__.startswith("rackmsr") for kind in type(error).__mro__):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}\nRACKMSR_DEBUG=1 shows where."


def _fail(message: str, status: int) -> NoReturn:
    print("rackmsr:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    sys.exit(status)


def _root(context: typer.Context, where: flags.Remote, version: flags.Version = False) -> None:
    """An erasure-coded object store whose repairs move the least possible bytes between racks.

    Start with `rackmsr demo`.
    """
    if version:
        from importlib.metadata import version as installed

        print(f"rackmsr {installed('rackmsr')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help(), file=sys.stderr)
        raise typer.Exit(2)
    where.pass_on()

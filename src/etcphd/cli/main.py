"""The `etcphd` command: picks a subcommand, and turns errors into messages."""

import argparse
import gc
import importlib
import sys
from collections.abc import Sequence

import jax

from etcphd import __version__
from etcphd.errors import EtcphdError
from etcphd.runtime.program_store import keep_programs_in

COMMANDS = {
    "demo": "simulate a scene, track it, and save a picture",
    "track": "track the objects in a recording",
    "score": "compare tracks with the truth",
    "simulate": "write the scans and the truth of a simulated scene",
    "fit": "learn a configuration's parameters from recordings",
    "study": "run a Monte Carlo study",
}


def console() -> None:
    """The command's own process: `main`, with settings that only a process's owner may make."""
    # Tracing makes millions of objects, and XLA copies a stack trace with every operation.
    gc.freeze()
    gc.set_threshold(50_000)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    code = main()
    gc.freeze()  # or the exit would search them all for cycles
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="etcphd", description="Track extended objects.")
    parser.add_argument("--version", action="version", version=f"etcphd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if argv[:1] == [name]:  # the others' imports would slow the start
            module = importlib.import_module(f"etcphd.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    try:
        return arguments.run(arguments) or 0
    except (EtcphdError, OSError) as error:
        print(f"etcphd: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("etcphd: interrupted", file=sys.stderr)
        return 130
    finally:
        keep_programs_in(None)  # a program that calls this may go on to its own trackers

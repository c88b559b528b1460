"""Reads the command line, and turns errors into short messages."""

import argparse
from pathlib import Path

from emsde._cli.paper import reproduce
from emsde._info import info
from emsde._version import __version__


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="emsde", description="Simulation of SDEs with discontinuous drift.")
    parser.add_argument("--version", action="version", version=f"emsde {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="print the version, instruction set and threads")
    paper = commands.add_parser("paper", help="run the experiments of Leobacher and Szoelgyenyi (2018)")
    paper.add_argument(
        "--out", type=Path, default=Path("paper-results"), help="the folder for the PNG and CSV (%(default)s)"
    )
    paper.add_argument("--seed", type=int, default=1, help="the seed (%(default)s)")
    options = parser.parse_args(arguments)
    if options.command == "info":
        print(info())
        return
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        reproduce(options.out, options.seed)
    except OSError as error:
        parser.exit(
            1, f"emsde: cannot write to {options.out} ({error.strerror}); give --out a folder that you can write to\n"
        )
    except ValueError as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        parser.exit(130, "emsde: interrupted\n")

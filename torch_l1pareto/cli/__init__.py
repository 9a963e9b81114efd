"""The `l1pareto` command."""

import sys as _sys
from collections.abc import Sequence as _Sequence
from importlib import import_module as _import_module

from torch_l1pareto.cli import parser as _parser

__all__ = ["main"]


def main(argv: _Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 if all is done, 1 if an item did not converge (output is written), 2 for bad input."""
    try:
        arguments = _parser.build().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    # Imported only now, so that --help and mistakes in the arguments need not wait for it.
    from torch_l1pareto.cli import common

    try:
        with common.warnings_to(lambda text: common.complain(text, "warning")):
            return _import_module(f"{__name__}.{arguments.command}").run(arguments)
    except common.BAD_INPUT as error:
        common.complain(error)
        return common.REFUSED
    except KeyboardInterrupt:
        print("l1pareto: interrupted", file=_sys.stderr)
        return 130

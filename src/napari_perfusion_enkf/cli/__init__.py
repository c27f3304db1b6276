"""The `perfusion-enkf` command."""

import sys
from collections.abc import Sequence
from importlib import import_module

from ..core.errors import InputError
from .arguments import make_parser

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    arguments = make_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="replace")
    try:
        # Imported late, so that --help answers at once.
        return import_module(f".{arguments.command}", __name__).main(arguments)
    except (InputError, OSError) as error:
        print(f"perfusion-enkf: error: {error}", file=sys.stderr)
    except MemoryError:
        print("perfusion-enkf: error: Out of memory. Try fewer --threads.", file=sys.stderr)
    except KeyboardInterrupt:
        print("perfusion-enkf: interrupted; no unfinished result was kept.", file=sys.stderr)
        return _INTERRUPTED
    return 1

"""The `perfusion-enkf` command."""

import gc
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from ..core.errors import InputError
from .arguments import make_parser

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    arguments = make_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="replace")
    try:
        return _command(arguments.command, owns_process=argv is None).main(arguments)
    except (InputError, OSError) as error:
        print(f"perfusion-enkf: error: {error}", file=sys.stderr)
    except MemoryError:
        print("perfusion-enkf: error: Out of memory. Try fewer --threads.", file=sys.stderr)
    except KeyboardInterrupt:
        print("perfusion-enkf: interrupted; no unfinished result was kept.", file=sys.stderr)
        return _INTERRUPTED
    return 1


def _command(name: str, owns_process: bool) -> ModuleType:
    """Imported late, so that --help answers at once."""
    if not owns_process:
        return import_module(f".{name}", __name__)
    # Imports leave no garbage, yet searching them for some takes a sixth of the time to start.
    gc.disable()
    try:
        return import_module(f".{name}", __name__)
    finally:
        gc.freeze()
        gc.enable()

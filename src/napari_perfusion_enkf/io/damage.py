"""Messages for files that cannot be read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.errors import InputError


def truncated(path: Path) -> InputError:
    return InputError(
        f"{path} is truncated: it holds less data than its format or header calls for. "
        "Copy or export it again."
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a parser or decoder raises on a bad file into a message that names it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except EOFError:
        raise truncated(path) from None
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(f"{path} is damaged ({cause}). Copy or export it again.") from error

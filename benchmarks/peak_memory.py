"""The most memory that a process has held. Linux and macOS only."""

import re
import resource
from pathlib import Path


def peak_gb() -> float:
    """Of this process. On Linux, getrusage would report the parent's peak if that was higher."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9

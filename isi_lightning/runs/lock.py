"""One writer to a folder. The system frees the lock when its holder dies."""

import os
import sys
from pathlib import Path

from isi_lightning.errors import InputError


def lock(folder: Path) -> int | None:
    """A descriptor to close when done, or ``None`` where folders cannot be locked."""
    if sys.platform == "win32":
        return None
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            raise InputError(f"another job is still writing to {folder}") from None
        return None  # some network file systems
    return descriptor

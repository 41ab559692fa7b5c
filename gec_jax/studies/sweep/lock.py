"""A lock that the operating system holds, and frees when its holder dies."""

import errno
import sys
from contextlib import ExitStack
from pathlib import Path

_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP}


def hold_lock(path: Path, cleanup: ExitStack) -> bool:
    """Hold it until `cleanup` closes, or raise `BlockingIOError` if another does. False where there are no locks.

    A file's mere presence never stands in for a lock, since that would outlive a kill.
    """
    file = cleanup.enter_context(path.open("ab"))
    if sys.platform == "win32":
        import msvcrt

        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True

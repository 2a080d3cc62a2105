"""Makes sure that the system lets this process keep a connection to every party."""

import contextlib
import os
import sys

from fedopt.errors import SetupError

# For the state files, ZeroMQ's own pipes, and whatever is imported meanwhile.
_SPARE = 16


def make_room_for(parties: int, files_each: int = 1) -> None:
    """Raises the limit on open files, as far as a process may by itself."""
    if sys.platform == "win32":
        return
    import resource

    needed = parties * files_each + _SPARE
    with contextlib.suppress(OSError):
        needed += len(os.listdir("/dev/fd"))
    soft, hard = (
        sys.maxsize if limit == resource.RLIM_INFINITY else limit
        for limit in resource.getrlimit(resource.RLIMIT_NOFILE)
    )
    # A party that reconnects may leave its old connection open for a while.
    ample = 2 * needed
    if hard < needed:
        raise SetupError(
            f"{parties} parties need {needed} open files, and this process may have {hard}. Raise "
            f"the limit to {ample}: `ulimit -n {ample}`, or LimitNOFILE in a systemd unit."
        )
    if soft < ample:
        ceiling = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(ample, hard), ceiling))

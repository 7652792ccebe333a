"""Child Pythons that leave Ctrl-C to their parent."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

# Each solver process has a core to itself; BLAS threads would only fight over the others'.
ONE_THREAD = dict.fromkeys(
    (
        "OPENBLAS_NUM_THREADS",
        "OMP_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "RAYON_NUM_THREADS",
    ),
    "1",
)

# A child inherits the signal mask of the thread that starts it, and Linux ties the parent-death
# signal to that thread too. So all children are started by one thread that lasts.
_STARTER = ThreadPoolExecutor(
    max_workers=1,
    initializer=lambda: signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT}),
)


def start_module(module: str, *arguments: str, **options: Any) -> subprocess.Popen[bytes]:
    # -P keeps a folder named `app` in the user's directory from shadowing this package.
    command = [sys.executable, "-P", "-m", module, *arguments]
    return _STARTER.submit(
        lambda: subprocess.Popen(
            command, env=os.environ | ONE_THREAD, stdout=subprocess.DEVNULL, **options
        )
    ).result()


def ending(returncode: int) -> str:
    """Say how a process ended, as the end of a sentence."""
    if returncode < 0:
        return f"was killed by signal {-returncode} ({signal.strsignal(-returncode)})"
    return f"exited with status {returncode}"


def usable_cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1

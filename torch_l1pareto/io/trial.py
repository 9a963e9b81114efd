"""A program that reads datasets of an HDF5 file under caps on time and memory: `trial.py FILE NAME...`.

Given damaged variable-length data, libhdf5 may loop for ever, allocate gigabytes or crash, and no exception can stop
it. So such data is first read here, in a process that may die. This file imports nothing from the package.
"""

import faulthandler
import os
import signal
import sys
from contextlib import suppress

DAMAGED = 3  # the exit status after an ordinary error
BLOCK = 128  # records in memory at once
_SECONDS_A_BLOCK = 3


def _cap_memory(file_size: int) -> None:
    with suppress(ImportError, OSError, ValueError):  # Linux only
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with open("/proc/self/statm") as status:
            cap = int(status.read().split()[0]) * resource.getpagesize() + 2**27 + 3 * min(file_size, 2**31)
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))


def _restart_clock() -> None:
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_VIRTUAL, _SECONDS_A_BLOCK)  # processor time, so a slow disk does not count
    else:
        faulthandler.dump_traceback_later(20 * _SECONDS_A_BLOCK, exit=True)


def _main(path: str, *names: str) -> None:
    import h5py

    _cap_memory(os.path.getsize(path))
    try:
        with h5py.File(path, "r", locking="best-effort") as file:
            for dataset in (file[name] for name in names):
                for start in range(0, len(dataset) if dataset.shape else 1, BLOCK):
                    _restart_clock()
                    dataset[slice(start, start + BLOCK) if dataset.shape else ()]
    except Exception as error:
        print(ascii(str(error))[1:-1])
        sys.exit(DAMAGED)


if __name__ == "__main__":
    _main(*sys.argv[1:])

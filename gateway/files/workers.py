"""Shares a batch of recordings among processes.

They are forked, and so need not load the modules again. Unlike in `concurrent.futures`, a process
that dies costs only the recording that it had, and all can be stopped in the middle of one.
"""

import multiprocessing
import os
import re
import signal
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Generic, TypeVar

from gateway.errors import HeartgateError
from gateway.files.drafts import tidy_when_terminated
from gateway.files.progress import Progress, part_of

Result = TypeVar("Result")
Work = Callable[[Path, Progress], Result]

_WORKER_KB = 150_000
_FORK = multiprocessing.get_context("fork")


def default_jobs() -> int:
    """One a core, as far as memory goes: a Pi Zero 2 W has four cores and 512 MB."""
    cores = len(os.sched_getaffinity(0))
    with suppress(OSError):
        if free := re.search(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text()):
            return max(1, min(cores, int(free[1]) // _WORKER_KB))
    return cores


def each_done(
    paths: Sequence[Path], work: Work[Result], jobs: int, progress: Progress
) -> Generator[Result | HeartgateError]:
    """What came of each recording, in their order. Close it to stop the work."""
    if min(jobs, len(paths)) == 1:
        for place, path in enumerate(paths):
            yield attempt(partial(work, path, part_of(progress, place, len(paths))), path)
        return
    pool = _Pool(paths, work, jobs)
    try:
        for place in range(len(paths)):
            while place not in pool.outcomes:
                pool.step()
                progress(sum(pool.shares) / len(paths))
            yield pool.outcomes.pop(place)
    finally:
        pool.stop()


def attempt(work: Callable[[], Result], path: Path) -> Result | HeartgateError:
    try:
        return work()
    except HeartgateError as error:
        return error
    except OSError as error:
        return HeartgateError(f"{error.filename or path}: {error.strerror or error}")
    except Exception as error:
        return HeartgateError(f"{path}: heartgate failed on it, with {error!r}; please report this")


class _Pool(Generic[Result]):
    def __init__(self, paths: Sequence[Path], work: Work[Result], jobs: int) -> None:
        self._paths, self._work, self._jobs = paths, work, jobs
        self._next = 0
        self._processes: dict[Connection, BaseProcess] = {}
        self._busy: dict[Connection, int] = {}
        self.shares = _FORK.RawArray("d", len(paths))
        self.outcomes: dict[int, Result | HeartgateError] = {}

    def step(self) -> None:
        self._hand_out()
        ready = wait(list(self._busy), timeout=0.2)
        for pipe in [pipe for pipe in self._busy if pipe in ready]:
            place = self._busy.pop(pipe)
            self.shares[place] = 1.0
            try:
                self.outcomes[place] = pipe.recv()
            except (EOFError, OSError):
                self._processes.pop(pipe).join()
                self.outcomes[place] = HeartgateError(
                    f"{self._paths[place]}: its process was killed, perhaps for lack of memory"
                )
        self._hand_out()

    def stop(self) -> None:
        for pipe, process in self._processes.items():
            pipe.close()
            if pipe in self._busy:
                process.terminate()
        for process in self._processes.values():
            process.join()

    def _hand_out(self) -> None:
        while self._next < len(self._paths) and len(self._busy) < self._jobs:
            idle = (pipe for pipe in self._processes if pipe not in self._busy)
            pipe = next(idle, None) or self._start()
            self._busy[pipe] = self._next
            with suppress(OSError):  # its death shows when it is read
                pipe.send(self._next)
            self._next += 1

    def _start(self) -> Connection:
        ours, theirs = _FORK.Pipe()
        process = _FORK.Process(target=self._serve, args=(theirs, [ours, *self._processes]))
        process.start()
        theirs.close()
        self._processes[ours] = process
        return ours

    def _serve(self, pipe: Connection, parents: list[Connection]) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on, once
        for end in parents:
            end.close()  # so that the parent's end is noticed
        with tidy_when_terminated(), suppress(EOFError, OSError):
            while True:
                place = pipe.recv()
                path = self._paths[place]
                pipe.send(attempt(partial(self._work, path, self._progress_of(place)), path))

    def _progress_of(self, place: int) -> Progress:
        return lambda share: self.shares.__setitem__(place, share)

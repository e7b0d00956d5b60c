"""Many runs, spread over cores."""

import multiprocessing
import os
import signal
from collections.abc import Callable, MutableSequence, Sequence
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import cast

from ns_plugin.errors import InputError
from ns_plugin.sim.policies import policy_named
from ns_plugin.sim.results import RunResult
from ns_plugin.sim.run import Job, simulate

#: Below this many uplinks in all, starting processes costs more than it saves.
_LEAST_PARALLEL_UPLINKS = 100_000
#: In a worker: each job's progress, shared with the parent, and last a flag that asks for a stop.
_shared_progress: MutableSequence[float] = []


def run_all(
    jobs: Sequence[Job], workers: int | None = None, progress: Callable[[float], None] = lambda done: None
) -> list[RunResult]:
    """The jobs' results in their order, the same with any number of `workers` (by default, one per core)."""
    for job in jobs:
        policy_named(job.policy)
    if len(distinct := list(dict.fromkeys(jobs))) < len(jobs):
        results = dict(zip(distinct, run_all(distinct, workers, progress), strict=True))
        return [results[job] for job in jobs]
    sizes = [job.scenario.uplinks for job in jobs]
    if workers is None:
        workers = _cores() if sum(sizes) > _LEAST_PARALLEL_UPLINKS else 1

    def report(shares_done: Sequence[float]) -> None:
        progress(sum(shares_done[number] * size for number, size in enumerate(sizes)) / sum(sizes))

    if min(workers, len(jobs)) > 1:
        return _run_in_processes(jobs, min(workers, len(jobs)), report)
    shares_done = [0.0] * len(jobs)

    def note(number: int, done: float) -> None:
        shares_done[number] = done
        report(shares_done)

    return [simulate(job, partial(note, number)) for number, job in enumerate(jobs)]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run_in_processes(
    jobs: Sequence[Job], workers: int, report: Callable[[Sequence[float]], None]
) -> list[RunResult]:
    context = multiprocessing.get_context("spawn")
    shares_done = cast(MutableSequence[float], context.RawArray("d", len(jobs) + 1))
    with ProcessPoolExecutor(workers, context, _start_worker, (shares_done,)) as pool:
        try:
            futures = [pool.submit(_work, number, job) for number, job in enumerate(jobs)]
            while True:
                done, pending = wait(futures, 0.2, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                report(shares_done)
                if not pending:
                    return [future.result() for future in futures]
        except BrokenProcessPool:
            raise InputError(
                "a simulator process was killed, perhaps for lack of memory: try fewer with --jobs"
            ) from None
        finally:
            shares_done[len(jobs)] = 1
            pool.shutdown(cancel_futures=True)


def _start_worker(shares_done: MutableSequence[float]) -> None:
    global _shared_progress
    _shared_progress = shares_done
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent takes Ctrl-C, and raises the flag.


def _work(number: int, job: Job) -> RunResult:
    def note(done: float) -> None:
        parent = multiprocessing.parent_process()
        if parent and not parent.is_alive():
            os._exit(1)
        if _shared_progress[len(_shared_progress) - 1]:
            raise InterruptedError
        _shared_progress[number] = done

    return simulate(job, note)

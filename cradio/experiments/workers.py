"""Plays an experiment's tasks in this process, on local cores or on a Dask cluster.

Outcomes are always gathered in the order of the tasks, so the sums come out the same to the last
bit wherever they were played. Only a few tasks are ever pending, so memory stays flat.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from multiprocessing.sharedctypes import Synchronized
from types import ModuleType
from typing import NamedTuple, Protocol, TypeAlias

from cradio.errors import CradioError
from cradio.experiments.experiment import Experiment, Task
from cradio.experiments.scoring import Outcome
from cradio.experiments.statistics import Result

Outcomes: TypeAlias = list[list[Outcome]]

_PENDING_PER_WORKER = 4
_POOL_ABOVE_SECONDS = 2.0
"""The seconds of work above which workers are started. Starting them costs half a second."""
_MICROSECONDS = {"asr": 0.07, "dsee": 0.07, "fixed": 0.07, "survey": 0.07, "forecast": 15.0}
"""The rough cost of a slot, for the policies that are far from the usual cost."""
_USUAL_MICROSECONDS, _LINK_MICROSECONDS = 1.5, 15.0
_PROGRESS_SECONDS = 0.1
_BLAS_THREADS = "OPENBLAS_NUM_THREADS"


class Pending(Protocol):
    def result(self) -> Outcomes: ...


class Pool(NamedTuple):
    submit: Callable[[Task], Pending]
    workers: int
    progress: Callable[[], int] | None = None
    """Gives the slots x policies played so far, if the pool knows that before a task ends."""


def run(
    experiment: Experiment,
    pool: AbstractContextManager[Pool] | None = None,
    played: Callable[[int], None] = lambda slots: None,
) -> list[Result]:
    """A result for each policy. `played` is called with progress, in slots x runs x policies."""
    results = [
        Result(policy, len(experiment.marks), sees)
        for policy, sees in zip(experiment.policies, experiment.observability, strict=True)
    ]

    reported = 0

    def gather(task: Task, outcomes: Outcomes) -> None:
        for of_run in outcomes:
            for index, outcome in zip(task.policies, of_run, strict=True):
                results[index].add(outcome)

    def report(total: int) -> None:
        nonlocal reported
        if total > reported:
            played(total - reported)
            reported = total

    tasks = experiment.tasks()
    if pool is None:
        for task in tasks:
            gather(task, experiment.play(task, played))
        return results
    with pool as (submit, workers, progress):
        finished = 0
        pending = deque(
            (task, submit(task)) for task in islice(tasks, _PENDING_PER_WORKER * workers)
        )
        while pending:
            task, future = pending.popleft()
            while progress and isinstance(future, Future) and wait([future], _PROGRESS_SECONDS)[1]:
                report(progress())
            gather(task, future.result())
            finished += experiment.slots * len(task.runs) * len(task.policies)
            report(finished)
            pending.extend((task, submit(task)) for task in islice(tasks, 1))
    return results


def local_pool(
    experiment: Experiment, workers: int | None = None
) -> AbstractContextManager[Pool] | None:
    """None if the runs are best played in this process. The default is one worker per core."""
    if workers is None:
        if any(spec.is_class for spec in experiment.specs):
            return None  # a class may use anything in the caller's process
        cost = sum(_MICROSECONDS.get(spec.name, _USUAL_MICROSECONDS) for spec in experiment.specs)
        cost += _LINK_MICROSECONDS * experiment.links * len(experiment.specs)
        workers = (
            _cores() if experiment.slots * experiment.runs * cost > _POOL_ABOVE_SECONDS * 1e6 else 1
        )
    workers = len(list(islice(experiment.tasks(), workers)))
    return _processes(experiment, workers) if workers > 1 else None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _processes(experiment: Experiment, workers: int) -> Iterator[Pool]:
    others = multiprocessing.active_children()
    # Forking would copy locks that the progress bar's thread may hold.
    context = multiprocessing.get_context("spawn")
    count = context.Value("q")
    executor = ProcessPoolExecutor(workers, context, _start_worker, (experiment, count))

    def submit(task: Task) -> Pending:
        with _set_up_for_spawning():  # a worker is started when a task needs it
            return executor.submit(_play, task)

    try:
        # The count is read without its lock, which a dead worker may hold.
        yield Pool(submit, workers, lambda: count.get_obj().value)
    except BrokenProcessPool:
        raise CradioError(
            "a worker process died, perhaps for lack of memory; try fewer with --workers"
        ) from None
    finally:
        for worker in multiprocessing.active_children():
            if worker not in others:
                worker.kill()
        executor.shutdown()


@contextmanager
def _set_up_for_spawning() -> Iterator[None]:
    """Changes what a new worker inherits from this process, and then restores it."""
    # With SIGINT blocked in the workers, Ctrl-C reaches this process alone, which then ends them.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    # A worker would run the caller's script again to find the classes in it. Those are sent by
    # value instead, so the script needs no `if __name__ == "__main__"`.
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    # The workers fill the cores already, so threads within BLAS would only slow them down.
    unset = _BLAS_THREADS not in os.environ
    os.environ.setdefault(_BLAS_THREADS, "1")
    try:
        yield
    finally:
        if unset:
            del os.environ[_BLAS_THREADS]
        sys.modules["__main__"] = main
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


# These two are set in each worker process.
_experiment: Experiment
_count: "Synchronized[int]"


def _start_worker(experiment: Experiment, count: "Synchronized[int]") -> None:
    global _experiment, _count
    _experiment, _count = experiment, count
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _play(task: Task) -> Outcomes:
    return _experiment.play(task, _add_to_count)


def _add_to_count(slots: int) -> None:
    with _count.get_lock():
        _count.value += slots

"""Plays an experiment's tasks in this process, on local cores or on a Dask cluster.

Outcomes are always gathered in the order of the tasks, so the sums come out the same to the last
bit wherever they were played. Only a few tasks are ever pending, so memory stays flat.
"""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from typing import NamedTuple, Protocol, TypeAlias

from cradio.errors import CradioError
from cradio.experiments.experiment import Experiment, Task
from cradio.experiments.scoring import Outcome
from cradio.experiments.statistics import Result

Outcomes: TypeAlias = list[list[Outcome]]

_PENDING_A_WORKER = 4
_WORTH_A_POOL = 3e7
"""Slots of a bulk policy, about two seconds of them. Starting workers costs half a second."""
_SLOWER_THAN_BULK = 25


class Pending(Protocol):
    def result(self) -> Outcomes: ...


class Pool(NamedTuple):
    submit: Callable[[Task], Pending]
    workers: int


def run(
    experiment: Experiment,
    pool: AbstractContextManager[Pool] | None = None,
    played: Callable[[int], None] = lambda slots: None,
) -> list[Result]:
    """A result for each policy. `played` hears of progress, in slots x runs x policies."""
    results = [
        Result(policy, len(experiment.marks), sees)
        for policy, sees in zip(experiment.policies, experiment.sights, strict=True)
    ]

    def gather(task: Task, outcomes: Outcomes) -> None:
        for of_run in outcomes:
            for index, outcome in zip(task.policies, of_run, strict=True):
                results[index].add(outcome)

    tasks = experiment.tasks()
    if pool is None:
        for task in tasks:
            gather(task, experiment.play(task, played))
        return results
    with pool as (submit, workers):
        pending = deque((task, submit(task)) for task in islice(tasks, _PENDING_A_WORKER * workers))
        while pending:
            task, future = pending.popleft()
            gather(task, future.result())
            played(experiment.slots * len(task.runs) * len(task.policies))
            pending.extend((task, submit(task)) for task in islice(tasks, 1))
    return results


def local_pool(
    experiment: Experiment, workers: int | None = None
) -> AbstractContextManager[Pool] | None:
    """None where this process alone is the right choice. By default, a worker a core."""
    if workers is None:
        cost = sum(1 if spec.kind.bulk else _SLOWER_THAN_BULK for spec in experiment.specs)
        if experiment.links:
            cost = 8 * _SLOWER_THAN_BULK * experiment.links * len(experiment.specs)
        workers = _cores() if experiment.slots * experiment.runs * cost > _WORTH_A_POOL else 1
    workers = len(list(islice(experiment.tasks(), workers)))
    return _processes(experiment, workers) if workers > 1 else None


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _processes(experiment: Experiment, workers: int) -> Iterator[Pool]:
    others = multiprocessing.active_children()
    # Forking would copy locks that the progress bar's thread may hold.
    context = multiprocessing.get_context("spawn")
    executor = ProcessPoolExecutor(workers, context, _start_worker, (experiment,))

    def submit(task: Task) -> Pending:
        # A worker inherits the mask, so Ctrl-C reaches this process alone, which then ends it.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return executor.submit(_play, task)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    try:
        yield Pool(submit, workers)
    except BrokenProcessPool:
        raise CradioError(
            "a worker process died, perhaps for lack of memory; try fewer with --workers"
        ) from None
    finally:
        for worker in multiprocessing.active_children():
            if worker not in others:
                worker.kill()
        executor.shutdown()


_experiment: Experiment  # in a worker


def _start_worker(experiment: Experiment) -> None:
    global _experiment
    _experiment = experiment
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _play(task: Task) -> Outcomes:
    return _experiment.play(task)

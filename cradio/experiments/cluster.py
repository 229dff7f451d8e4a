"""A Dask cluster as the pool of an experiment."""

import importlib.metadata
import pickle
import warnings
import zlib
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from cradio.errors import CradioError, InputError, import_extra
from cradio.experiments.experiment import Experiment
from cradio.experiments.workers import Pending, Pool

CONNECT_SECONDS = 10
"""How long to wait for the scheduler, and then for its first worker."""
_MIN_WORKERS = 16
"""Tasks for at least this many workers are kept pending, since more may still be joining."""


@contextmanager
def dask_pool(experiment: Experiment, address: str, notices: list[str]) -> Iterator[Pool]:
    """The experiment is sent to the workers, so they need cradio but none of the user's files."""
    distributed = import_extra("distributed", "dask")
    with _connect(distributed, address) as client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError:
            raise CradioError(
                f"the Dask scheduler at {address} has no workers; start one with `dask worker`"
            ) from None
        _check_versions(client, notices)
        # Unlike scattered data, the result of a task can be made again if its worker is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = client.submit(_unpack, zlib.compress(pickle.dumps(experiment), 1), pure=False)

        def submit(task: object) -> Pending:
            future: Pending = client.submit(Experiment.play, sent, task, pure=False)
            return future

        try:
            yield Pool(submit, max(sum(client.nthreads().values()), _MIN_WORKERS))
        except (CancelledError, distributed.CancelledError, distributed.KilledWorker) as error:
            raise CradioError(
                f"the Dask cluster at {address} lost the runs ({type(error).__name__}); "
                "see its logs, and run the command again"
            ) from None


def _connect(distributed: Any, address: str) -> Any:
    try:
        if not address.strip():
            raise ValueError("it is empty")
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"--scheduler is not an address: {error}; write it like tcp://127.0.0.1:8786"
        ) from None
    except OSError:
        raise CradioError(
            f"no Dask scheduler answers at {address}; check the address, or start one with "
            "`dask scheduler`"
        ) from None


def _check_versions(client: Any, notices: list[str]) -> None:
    def differing(package: str) -> list[str]:
        ours = importlib.metadata.version(package)
        theirs = client.run(importlib.metadata.version, package, on_error="return")
        return [worker for worker, version in theirs.items() if version != ours]

    if workers := differing("cradio"):
        raise CradioError(
            f"the Dask worker {workers[0]} lacks this version of cradio; install it on every "
            "worker and on the scheduler"
        )
    if workers := differing("numpy"):
        notices.append(
            f"the Dask worker {workers[0]} has another version of NumPy, so random policies may "
            "not give the numbers that they give here"
        )


def _unpack(data: bytes) -> Experiment:
    experiment: Experiment = pickle.loads(zlib.decompress(data))
    return experiment

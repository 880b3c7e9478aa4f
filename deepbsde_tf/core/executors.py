"""Where the tasks of a book or a study run: here, on any `Executor`, or on a Dask cluster."""

import contextlib
import itertools
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from typing import NamedTuple, TypeVar

from deepbsde_tf.core.backend import is_loaded
from deepbsde_tf.core.errors import InputError, RunError

Label = TypeVar("Label")
Task = TypeVar("Task")
Done = TypeVar("Done")
_IN_FLIGHT = 64  # tasks at a time, or four for each of a cluster's workers
_CONNECTING, _JOINING, _ORPHANED = 10, 15, 60  # seconds: for a scheduler, its first worker, any
_PAUSED = 30  # seconds: a worker that holds TensorFlow does not shrink again
_POLL_SECONDS = 5.0  # between checks of a cluster


class Workers(NamedTuple):
    executor: Executor
    in_flight: int = _IN_FLIGHT
    lost: Callable[[], str] = str  # why no result will come any more; empty while one may


def on_executor(executor: object) -> Workers:
    if not isinstance(executor, Executor):
        raise InputError(f"executor: must be a concurrent.futures.Executor (got {executor!r:.60})")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork" and is_loaded():
        raise InputError(
            "executor: TensorFlow is loaded, and would hang in a forked process; pass "
            'mp_context=multiprocessing.get_context("spawn")'
        )
    return Workers(executor)


@contextlib.contextmanager
def on_dask(address: str) -> Iterator[Workers]:
    """The scheduler gives a dead worker's tasks to another."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            'scheduler: needs Dask; install the extra: pip install ".[cluster]"'
        ) from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # each failure is reported once
    try:
        client = distributed.Client(address, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError, TimeoutError, RuntimeError) as error:
        cause = "is not an address" if isinstance(error, ValueError) else "cannot be reached"
        raise InputError(
            f"scheduler: {address!r:.80} {cause}; start one with `dask scheduler`, and give its "
            "address, as tcp://127.0.0.1:8786"
        ) from None
    seen = running = time.monotonic()

    def lost() -> str:
        nonlocal seen, running
        now, states = time.monotonic(), []
        with contextlib.suppress(OSError, RuntimeError, AttributeError, TimeoutError):
            if client.status == "running":
                known = client.scheduler_info(n_workers=-1)["workers"]
                states = [worker["status"] for worker in known.values()]
        seen = now if states else seen
        running = running if set(states) == {"paused"} else now
        if now - running > _PAUSED:
            return (
                f"the cluster's workers have been paused for {_PAUSED} s, as they are short of "
                "memory; start them with --memory-limit 3GB or more"
            )
        return f"the cluster has had no worker for {_ORPHANED} s" * (now - seen > _ORPHANED)

    with client:
        try:
            client.wait_for_workers(1, timeout=_JOINING)
        except (TimeoutError, distributed.TimeoutError):
            raise InputError(
                f"scheduler: {address!r:.80} has no workers; start some with `dask worker`"
            ) from None
        yield Workers(
            client.get_executor(pure=False), max(_IN_FLIGHT, 4 * len(client.nthreads())), lost
        )


def outcomes(
    carry_out: Callable[[Task], Done], tasks: Iterable[tuple[Label, Task]], workers: Workers | None
) -> Iterator[tuple[Label, Done | str]]:
    """Each task's result, or why it has none, as it finishes."""
    if workers is None:
        for label, task in tasks:
            try:
                yield label, carry_out(task)
            except (InputError, RunError) as error:
                yield label, str(error)
        return
    waiting, running, lost = iter(tasks), dict[Future[Done], Label](), ""
    try:
        while not lost:
            for label, task in itertools.islice(waiting, workers.in_flight - len(running)):
                running[_submitted(workers.executor, carry_out, task)] = label
            if not running:
                return
            finished, _ = wait(running, _POLL_SECONDS, FIRST_COMPLETED)
            yield from ((running.pop(future), _outcome(future)) for future in finished)
            lost = "" if finished else workers.lost()
        yield from ((label, lost) for label in [*running.values(), *(each for each, _ in waiting)])
    finally:
        for future in running:
            future.cancel()


def _submitted(executor: Executor, carry_out: Callable[[Task], Done], task: Task) -> Future[Done]:
    try:
        return executor.submit(carry_out, task)
    except Exception as error:  # the executor has broken down, or cannot send a user's own code
        failed: Future[Done] = Future()
        failed.set_exception(error)
        return failed


def _outcome(future: Future[Done]) -> Done | str:
    try:
        return future.result()
    except (InputError, RunError) as error:
        return str(error)
    except (Exception, CancelledError) as error:
        killed = type(error).__name__ == "KilledWorker"
        fix = ", with workers whose --memory-limit is 3GB or more" * killed
        return f"its worker failed ({type(error).__name__}: {error!s:.200}); run it again{fix}"

"""Sharing tasks between processes, where there are enough of them to pay for starting those."""

import itertools
import multiprocessing
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

from .errors import collecting_warnings, warn

Task = TypeVar("Task")
Result = TypeVar("Result")

WORTH_SHARING = 2.0  # Seconds of work. Starting a process and importing NumPy in it takes about 0.5 s.
MOST_WORKERS = 16  # More would wait for the process that takes their results.
TASKS_PER_WORKER = 2  # In flight, which bounds the memory of the results that wait.


def in_order(
    work: Callable[[Task], Result], tasks: Iterable[Task], share: Callable[[Task], float]
) -> Iterator[Result]:
    """Yield the result of each task. `share` gives the fraction of all the work that a task is.

    The first tasks run here, and their time shows whether other processes should do the rest.
    """
    remaining = iter(tasks)
    spent = done = 0.0
    for task in remaining:
        start = time.thread_time()
        result = work(task)
        spent, done = spent + time.thread_time() - start, done + share(task)
        yield result
        if spent * (1 - done) > WORTH_SHARING * done and (workers := _worker_count()) > 1:
            yield from _on_workers(work, remaining, workers)


def _worker_count() -> int:
    import loky

    return 1 if multiprocessing.current_process().daemon else min(loky.cpu_count(), MOST_WORKERS)


def _on_workers(work: Callable[[Task], Result], tasks: Iterator[Task], workers: int) -> Iterator[Result]:
    # Unlike multiprocessing's, loky's processes do not run the user's script again.
    from loky import ProcessPoolExecutor

    waiting: deque[Future[tuple[Result, list[str]]]] = deque()
    with ProcessPoolExecutor(workers, env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
        while True:
            for task in itertools.islice(tasks, TASKS_PER_WORKER * workers - len(waiting)):
                waiting.append(pool.submit(with_warnings, work, task))
            if not waiting:
                return
            yield repeat_warnings(*waiting.popleft().result())


def with_warnings(work: Callable[[Task], Result], task: Task) -> tuple[Result, list[str]]:
    """Run a task in a worker, and return its warnings about files too."""
    with collecting_warnings() as messages:
        return work(task), list(messages)


def repeat_warnings(result: Result, messages: list[str]) -> Result:
    """Take what `with_warnings` returned: warn here, and return the result."""
    for message in messages:
        warn(message)
    return result

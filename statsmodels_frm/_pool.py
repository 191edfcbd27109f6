"""A pool of threads that Ctrl-C cannot jam.

ThreadPoolExecutor shares locks between the caller and the workers, and takes them in
Python code. A KeyboardInterrupt there leaves one held, and shutdown waits for ever.
Here the two sides share only SimpleQueues, whose calls cannot be left half done.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any, Generic, Protocol, TypeVar

Item = TypeVar("Item")
Out = TypeVar("Out")

# An untimed wait cannot be interrupted on Windows.
POLL_SECONDS = 0.2
_CALLS_PER_THREAD = 4


class _Cancellable(Protocol):
    def cancel(self) -> object: ...


Pending = TypeVar("Pending", bound=_Cancellable)


def in_order(
    calls: Iterable[Pending], result: Callable[[Pending], Out], window: int
) -> Iterator[Out]:
    """The results of `calls`, which begin as they are read: `window` at a time."""
    pending: deque[Pending] = deque()
    try:
        for call in calls:
            pending.append(call)
            if len(pending) >= window:
                yield result(pending.popleft())
        while pending:
            yield result(pending.popleft())
    finally:
        for call in pending:
            call.cancel()


class _Call(Generic[Item, Out]):
    def __init__(self, function: Callable[[Item], Out], item: Item) -> None:
        self.function, self.item = function, item
        self._cancelled = False
        self._outcome: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()

    def cancel(self) -> None:
        self._cancelled = True

    def run(self) -> None:
        if not self._cancelled:
            try:
                self._outcome.put((self.function(self.item), None))
            except BaseException as error:
                self._outcome.put((None, error))

    def result(self) -> Out:
        while True:
            try:
                value, error = self._outcome.get(timeout=POLL_SECONDS)
            except Empty:
                continue
            if error is None:
                return value
            try:
                raise error
            finally:
                del error  # a cycle through its traceback would keep the arrays


class ThreadPool:
    def __init__(self, n_jobs: int) -> None:
        self._n_jobs = n_jobs
        self._threads: list[Thread] = []
        self._calls: SimpleQueue[_Call[Any, Any] | None] = SimpleQueue()

    def _serve(self) -> None:
        while (call := self._calls.get()) is not None:
            call.run()
            del call  # an idle thread must not keep its last item alive
        self._calls.put(None)  # for the next thread

    def map(
        self, function: Callable[[Item], Out], items: Iterable[Item]
    ) -> Iterator[Out]:
        """Results in the order of `items`, of which only a few are read ahead."""
        items = iter(items)
        first = list(islice(items, self._n_jobs))
        # Before any call is queued: a thread whose start is interrupted may escape
        # `close`, and must then find nothing to do.
        for number in range(len(self._threads), len(first)):
            thread = Thread(target=self._serve, name=f"frm_{number}", daemon=True)
            self._threads.append(thread)
            thread.start()

        def submit(item: Item) -> _Call[Item, Out]:
            call = _Call(function, item)
            self._calls.put(call)
            return call

        calls = map(submit, chain(iter(first), items))
        return in_order(calls, _Call.result, _CALLS_PER_THREAD * self._n_jobs)

    def close(self) -> None:
        """Drop the calls that have not begun, and wait for the others."""
        try:
            with suppress(Empty):
                while True:
                    self._calls.get_nowait()
        finally:
            self._calls.put(None)
        for thread in self._threads:
            if thread.is_alive():
                thread.join()

"""A study's chunks on Dask. Every worker traces and compiles the model once."""

import contextlib
import os
import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from admbpy.errors import InputError
from admbpy.objectives.job import Job, Request
from admbpy.studies.work import Rows, Work, code_version, do
from admbpy.template.loading import from_text

if TYPE_CHECKING:
    from distributed import Client

_RETRIES = 2  # of a chunk that raises an error, which may be only its worker's
_JOBS_KEPT = 64  # on a worker: one for each of its threads
_TRACING = threading.Lock()  # loading a model file changes sys.path for a moment
# The variables by which a user tells JAX how to take a GPU's memory.
_MEMORY_SETTINGS = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_CLIENT_MEM_FRACTION",
)


def on_cluster(
    scheduler: "str | Client", request: Request, work: Work, chunks: list[np.ndarray]
) -> Iterator[tuple[np.ndarray, Rows]]:
    """The chunks as they finish. Dask gives the work of a lost worker to another."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError('A scheduler needs admbpy\'s dask extra: pip install ".[dask]" in its folder.') from None
    model = request.model
    if model.text is not None:  # its module exists only in this process, so its text travels instead
        request = replace(request, model=replace(model, function=print, filename=str(Path(model.filename).absolute())))
    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        else:
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from None
        # As a task, not scattered, so that the scheduler can make it again if its worker is lost.
        parcel = client.submit(bytes, cloudpickle.dumps((code_version(), request, work)))
        futures = [client.submit(_on_worker, parcel, numbers, pure=False, retries=_RETRIES) for numbers in chunks]
        stack.callback(client.cancel, futures)
        try:
            for _, finished in distributed.as_completed(futures, loop=client.loop, with_results=True):
                yield finished
        except distributed.KilledWorker as error:
            raise InputError(f"Workers keep dying, perhaps for want of memory; try a smaller chunk. {error}") from None


def share_gpu() -> None:
    """Have this process take a GPU's memory as it needs it, unless the user has chosen otherwise.

    By default JAX takes three quarters at once, which leaves too little for a second process. It reads the setting
    when it first looks for devices, so this must come before any array is made.
    """
    if not any(name in os.environ for name in _MEMORY_SETTINGS):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


def _on_worker(parcel: bytes, numbers: np.ndarray) -> tuple[np.ndarray, Rows]:
    share_gpu()
    with _TRACING:
        job, work = _opened(parcel, threading.get_ident())
    return numbers, do(work, job, numbers)


@lru_cache(maxsize=_JOBS_KEPT)
def _opened(parcel: bytes, thread: int) -> tuple[Job, Work]:
    """A job keeps warm starts, so each thread has its own. They share what is compiled."""
    import cloudpickle

    version, request, work = cloudpickle.loads(parcel)
    if version != code_version():
        raise InputError(f"A worker has admbpy {code_version()}, but the study was started with {version}.")
    if request.model.text is not None:
        model = from_text(Path(request.model.filename), request.model.text, request.model.original)
        request = replace(request, model=replace(model, warned=request.model.warned))
    return Job(request), work

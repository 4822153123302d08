"""The torch.distributed backend "actc": a process group whose messages go through the routers.

It is meant for metrics and barriers. Tensors on an accelerator pass through the host's memory.
"""

# torch's stubs have overloads that its own calls never use.
# mypy: disable-error-code="override, assignment"

import atexit
import concurrent.futures
import queue
import threading
import weakref
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..._utils.cuda_threads import prepare_thread
from .collectives import Collectives, reduction
from .connection import Message

NAME = "actc"

_LATE = (
    "This agent joined a job that was already running, so torch.distributed's collective calls "
    'cannot include it. With on_failure="continue", use optimizer.gather() instead.'
)


def _flat(tensor: Tensor) -> Tensor:
    """A copy on the CPU."""
    if tensor.layout != torch.strided:
        raise ValueError("Between hosts, send a sparse tensor as tensor.to_dense().")
    return _blank(tensor).copy_(tensor.detach().reshape(-1))


def _blank(like: Tensor) -> Tensor:
    with torch.inference_mode(False):  # another thread fills it
        return torch.empty(like.numel(), dtype=like.dtype, device="cpu")


def _write(targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    for target, flat in zip(targets, values, strict=True):
        prepare_thread(target.device)  # this runs only in threads of ours
        with torch.inference_mode(target.is_inference()), torch.no_grad():
            target.copy_(flat.view(target.shape))


class Work(dist.Work):
    """A call that a thread carries out, and whose results are `outputs`."""

    def __init__(self, run: Callable[[], None], outputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._run, self._outputs = run, list(outputs)
        self._done: concurrent.futures.Future[None] = concurrent.futures.Future()
        self._future: torch.futures.Future[Any] = torch.futures.Future()

    def run(self) -> None:
        try:
            self._run()
        except Exception as error:
            self._done.set_exception(error)
            self._future.set_exception(error)
        else:
            self._done.set_result(None)
            self._future.set_result(self._outputs)

    def wait(self, timeout: timedelta | None = None) -> bool:
        if not concurrent.futures.wait([self._done], timeout.total_seconds() if timeout else None)[
            0
        ]:
            raise dist.DistNetworkError(f"The call did not finish within {timeout}.")
        self._done.result()
        return True

    def is_completed(self) -> bool:
        return self._done.done()

    def result(self) -> list[Tensor]:
        return self._outputs

    def get_future(self) -> Any:
        # Unlike `set_exception`, a callback that raises makes an error that C++ callers see.
        return self._future.then(lambda done: done.value())


def _serve(calls: "queue.SimpleQueue[Work | None]") -> None:
    while (work := calls.get()) is not None:
        work.run()


def _end(
    collectives: Collectives, calls: "queue.SimpleQueue[Any]", thread: threading.Thread
) -> None:
    calls.put(None)
    collectives.close()
    if thread is not threading.current_thread():
        thread.join(1.0)


class ProcessGroupACTC(dist.ProcessGroup):
    """Runs collective calls in order, in a thread. An agent that `is_late` has only barriers."""

    def __init__(
        self, store: dist.Store, rank: int, size: int, timeout: timedelta, is_late: bool
    ) -> None:
        super().__init__(rank, size)  # type: ignore[call-arg, arg-type]
        self._store, self._name, self._description = store, "", ""
        self._collectives: Collectives | None = None
        self._calls: queue.SimpleQueue[Work | None] = queue.SimpleQueue()
        self._finalizer: Callable[[], object] = lambda: None
        # C++ callers keep only the C++ half of a work alive.
        self._recent: list[Work] = []
        self._count, self.timeout = 0, timeout
        if not is_late:
            self._collectives = Collectives(store, rank, size, timeout.total_seconds())
            thread = threading.Thread(target=_serve, args=(self._calls,), daemon=True)
            thread.name = "actc-collectives"
            thread.start()
            self._finalizer = weakref.finalize(self, _end, self._collectives, self._calls, thread)
            # Exit handlers run from the last to the first, and the port's has to come after this.
            atexit.register(self._finalizer)

    @property
    def _group(self) -> Collectives:
        if self._collectives is None:
            raise dist.DistBackendError(_LATE)
        return self._collectives

    def _start(
        self, run: Callable[[], object], outputs: Sequence[Tensor], flat: Sequence[Tensor]
    ) -> Work:
        """Queue `run`, after which `flat` holds the values of `outputs`."""

        def run_and_write() -> None:
            run()
            _write(outputs, flat)

        work, self._count = Work(run_and_write, outputs), self._count + 1
        self._recent = [*(each for each in self._recent if not each.is_completed()), work]
        self._submit(work)
        return work

    def _submit(self, work: Work) -> None:
        self._calls.put(work)

    def _exchange(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> Work:
        group, sent = self._group, {peer: _flat(tensor) for peer, tensor in outgoing.items()}
        heard = {peer: _blank(tensor) for peer, tensor in incoming.items()}
        return self._start(
            lambda: group.exchange(sent, heard), [*incoming.values()], [*heard.values()]
        )

    # ---- collective calls

    def barrier(self, opts: Any = None, **_: Any) -> Work:
        if self._collectives is None:  # the others are long past it
            (work := Work(lambda: None, [])).run()
            return work
        tokens = {
            peer: torch.zeros(1, dtype=torch.uint8, device="cpu") for peer in range(self.size())
        }
        return self._exchange(tokens, tokens)

    def allreduce(self, tensors: Any, opts: Any = None) -> Work:
        tensors = [tensors] if isinstance(tensors, Tensor) else tensors
        group, flat = self._group, [*map(_flat, tensors)]
        reduce = reduction(getattr(opts, "reduceOp", opts) or dist.ReduceOp.SUM)  # type: ignore[arg-type]
        return self._start(lambda: [group.all_reduce(each, reduce) for each in flat], tensors, flat)  # type: ignore[func-returns-value]

    allreduce_coalesced = allreduce

    def reduce(self, tensors: list[Tensor], opts: Any) -> Work:
        group, flat, reduce = self._group, _flat(tensors[0]), reduction(opts.reduceOp)
        count = int(self.rank() == opts.rootRank)
        return self._start(lambda: group.all_reduce(flat, reduce), tensors[:count], [flat][:count])

    def broadcast(self, tensors: list[Tensor], opts: Any) -> Work:
        group, flat, root = self._group, _flat(tensors[0]), opts.rootRank
        return self._start(lambda: group.broadcast(flat, root), tensors, [flat])

    def allgather(
        self, outputs: list[list[Tensor]], inputs: list[Tensor], opts: Any = None
    ) -> Work:
        group, flat, heard = self._group, _flat(inputs[0]), [*map(_blank, outputs[0])]
        return self._start(lambda: group.all_gather(flat, heard), outputs[0], heard)

    def all_gather_single(self, output: Tensor, input: Tensor, opts: Any = None) -> Work:
        group, flat, heard = self._group, _flat(input), _blank(output)
        parts = heard.tensor_split(self.size())
        return self._start(lambda: group.all_gather(flat, parts), [output], [heard])

    def gather(self, outputs: list[list[Tensor]], inputs: list[Tensor], opts: Any) -> Work:
        is_root = self.rank() == opts.rootRank
        return self._exchange(
            {opts.rootRank: inputs[0]}, dict(enumerate(outputs[0] if is_root else []))
        )

    def scatter(self, outputs: list[Tensor], inputs: list[list[Tensor]], opts: Any) -> Work:
        is_root = self.rank() == opts.rootRank
        return self._exchange(
            dict(enumerate(inputs[0] if is_root else [])), {opts.rootRank: outputs[0]}
        )

    def reduce_scatter(
        self, outputs: list[Tensor], inputs: list[Sequence[Tensor]], opts: Any
    ) -> Work:
        group, parts, reduce = self._group, [*map(_flat, inputs[0])], reduction(opts.reduceOp)
        own = _blank(outputs[0])
        return self._start(lambda: own.copy_(group.reduce_scatter(parts, reduce)), outputs, [own])

    def reduce_scatter_single(self, output: Tensor, input: Tensor, opts: Any) -> Work:
        return self.reduce_scatter([output], [input.reshape(-1).tensor_split(self.size())], opts)

    def alltoall(self, outputs: list[Tensor], inputs: list[Tensor], opts: Any = None) -> Work:
        return self._exchange(dict(enumerate(inputs)), dict(enumerate(outputs)))

    def all_to_all_single(
        self, output: Tensor, input: Tensor, received: list[int], sent: list[int], opts: Any = None
    ) -> Work:
        def split(tensor: Tensor, sizes: list[int]) -> list[Tensor]:
            return list(tensor.split(sizes) if sizes else tensor.tensor_split(self.size()))

        return self.alltoall(split(output, received), split(input, sent))

    # The names that older versions of torch call.
    _allgather_base = all_gather_single
    _reduce_scatter_base = reduce_scatter_single
    alltoall_base = all_to_all_single

    # ---- between two ranks

    def _transfer(
        self, peer: int, message: Message, outputs: list[Tensor], flat: list[Tensor]
    ) -> Work:
        """It has a thread of its own, since two ranks may post theirs in any order."""

        def run() -> None:
            self._group.wait([(peer, message)])
            _write(outputs, flat)

        work = Work(run, outputs)
        threading.Thread(target=work.run, name="actc-transfer", daemon=True).start()
        return work

    def send(self, tensors: list[Tensor], peer: int, tag: int) -> Work:
        message = self._group.connection(peer).send(_flat(tensors[0]), tag + 1)
        return self._transfer(peer, message, [], [])

    def recv(self, tensors: list[Tensor], peer: int, tag: int) -> Work:
        message = self._group.connection(peer).receive(flat := _blank(tensors[0]), tag + 1)
        return self._transfer(peer, message, tensors, [flat])

    def recv_anysource(self, tensors: list[Tensor], tag: int) -> Work:
        raise ValueError("Between hosts, recv() needs src, the rank to receive from.")

    # ---- what torch asks of every group

    def getBackendName(self) -> str:
        return NAME

    def _set_group_name(self, name: str) -> None:
        self._name = name

    def _set_group_desc(self, description: str) -> None:
        self._description = description

    @property
    def group_name(self) -> Any:
        return self._name

    @property
    def group_desc(self) -> str:
        return self._description

    def get_group_store(self) -> dist.Store:
        return self._store

    def set_timeout(self, timeout: timedelta) -> None:
        self._group.seconds, self.timeout = timeout.total_seconds(), timeout

    def _get_sequence_number_for_group(self) -> int:
        return self._count

    def shutdown(self) -> None:
        self._finalizer()

    abort = shutdown

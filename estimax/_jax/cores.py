"""Programs of their own on a CPU: the parts of a batch, and fallbacks that wait to be needed.

XLA runs the loops of one program in turn, however independent they are, because it gives them the
same scratch memory. So the work on one part of the batch is compiled as a program of its own, and
the caller's program calls back to threads that run it on every part.
"""

import atexit
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from estimax._jax.context import changed, now
from estimax._jax.meshes import at_once
from estimax._jax.precision import in_this_precision
from estimax._jax.programs import OPTIONS
from estimax._jax.survey import longest_sum, names_in
from estimax._jax.trees import is_key

THREADS = "ESTIMAX_THREADS"
"""This variable limits the threads. With 1, no program holds a callback."""

SHORT_SUM = 256
"""So many terms lose only a few bits, even when they are added in order."""

# A filter takes about two milliseconds over this many values, ten times what sharing them costs.
_LEAST_WORK = 2**16
# A thread takes several parts, so that slow lanes hold up the others only briefly, but only if each
# has enough work to hide the cost of starting it.
_PARTS_PER_THREAD, _WORK_PER_PART = 8, 2**18
_GRAIN = 128  # lanes, which the usual widths of a group divide
# On JAX 0.10, two LAPACK calls on batches can each wait for the other's thread.
_LAPACK = ("cholesky", "eig", "eigh", "lu", "qr", "schur", "svd", "triangular_solve")
_DEADLOCKING = _LAPACK if jax.__version_info__ < (0, 11) else ()

Batched = Callable[[list[Array]], list[Array]]
"""Each array has the lanes on its first axis, which has length one for an input that they share."""


def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    wanted = os.environ.get(THREADS) or str(cores or 1)
    if not wanted.isdecimal() or int(wanted) < 1:
        raise ValueError(f"{THREADS} is {wanted!r}; expected a number of threads, at least 1.")
    return int(wanted)


@functools.cache
def _workshop(depth: int) -> Any:
    """A CPU device with threads of its own, or None if jaxlib no longer makes one this way.

    A callback blocks a thread of the caller's device, so parts could wait for those for ever.
    Hence there is one for each `depth` of callbacks.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False)
        atexit.register(_finish_pending)
        return client.local_devices()[0]
    except (ImportError, AttributeError, TypeError):
        return None


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "estimax")


def _finish_pending() -> None:
    """A program that called back after Python had gone would abort the process. JAX starts a
    thread's programs in order, so this waits for those whose results were dropped too."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        last = buffer_callback(lambda *_: None, jax.ShapeDtypeStruct((), np.int32))
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.block_until_ready([jax.jit(last)(), *jax.live_arrays("cpu")])


def _start(threads: int, task: Callable[[], Any]) -> "Future[Any] | None":
    with contextlib.suppress(RuntimeError):  # Python starts no thread as it exits
        return _pool(threads).submit(task)
    return None


def _part_size(lanes: int, work: int, threads: int) -> int:
    rounds = min(max(work // (_WORK_PER_PART * threads), 1), _PARTS_PER_THREAD)
    size = -(-lanes // (rounds * threads))
    return size if size < _GRAIN else -(-size // _GRAIN) * _GRAIN


def _part_options(trace: Any) -> dict[str, Any]:
    """A program of its own can be compiled as no nested one can."""
    skipped = ["cpu-parallel-task-assigner"]  # the other cores have parts of their own
    if longest_sum(trace) <= SHORT_SUM:
        skipped.append("tree_reduction_rewriter")  # it stores the terms of any sum longer than 32
    # Lighter optimising would compile a sixth sooner, but run some searches four times slower.
    return OPTIONS | {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",  # a library call costs more than a group's sum
        "xla_disable_hlo_passes": ",".join(skipped),
    }


def can_share(trace: Any) -> bool:
    """Whether several threads may run this at once, away from the caller's device."""
    names = names_in(trace)
    foreign = any("callback" in name or name == "ffi_call" for name in names)
    return not foreign and names.isdisjoint(_DEADLOCKING)


def may_call_back(ctx: Any) -> bool:
    """Whether the CPU program that is being lowered may. An exported one cannot."""
    module = ctx.module_context
    devices = getattr(module.axis_context, "num_devices", None)  # there is none within `shard_map`
    alone = devices == 1 and not module.lowering_parameters.for_export
    return alone and _threads() > 1 and _workshop(now().callbacks) is not None


def may_defer(ctx: Any) -> bool:
    """JAX keeps no program with a callback on disk, where compiling is paid for only once."""
    config: Any = jax.config
    on_disk = config.jax_compilation_cache_dir and config.jax_enable_compilation_cache
    return not on_disk and may_call_back(ctx)


def _without_keys(run: Batched, arrays: list[Array]) -> tuple[Callable[..., Any], list[Array]]:
    """The same function and arguments, with random keys as the integers that a callback takes."""
    kinds = [jax.random.key_impl(x) if is_key(x) else None for x in arrays]
    keyed = lambda x, kind: x if kind is None else jax.random.wrap_key_data(x, impl=kind)
    plain = [jax.random.key_data(x) if is_key(x) else x for x in arrays]
    return lambda *given: run(list(map(keyed, given, kinds))), plain


def _lowerer(run: Callable[..., Any], types: list[Any], sharing: bool) -> Callable[[], Any]:
    """What lowers a program of its own, on any thread, and gives what compiles it."""
    depth = now().callbacks
    place = at_once(jax.device_put, np.zeros(()), _workshop(depth)).sharding
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in types]

    @in_this_precision
    def lower() -> Callable[[], Any]:
        with changed(callbacks=depth + 1, sharing=sharing):
            traced = jax.jit(run, keep_unused=True).trace(*shapes)
            return functools.partial(traced.lower().compile, _part_options(traced.jaxpr))

    return lower


def shared_out(run: Batched, arrays: list[Array], outputs: Sequence[Any], work: int) -> Any:
    """`run(arrays)`, on several threads if that is worthwhile. For a program that is being lowered.

    Args:
        outputs: The shape and type of each result.
        work: The number of values that a filter would take as long over.
    """
    lanes, threads = max(map(len, arrays)), _threads()
    size = _part_size(lanes, work, threads)
    pointless = not now().sharing or size >= lanes or work < _LEAST_WORK
    if pointless or not outputs or any(map(is_key, outputs)):
        return run(arrays)
    part, plain = _without_keys(run, arrays)
    types = [jax.ShapeDtypeStruct((min(len(x), size), *x.shape[1:]), x.dtype) for x in plain]
    build = _lowerer(part, types, sharing=False)()
    compiling = _start(threads, build)  # beside the caller's own program
    program = functools.cache(build) if compiling is None else compiling.result
    return buffer_callback(functools.partial(_run_parts, program, size, threads), outputs)(*plain)


def on_demand(run: Batched, arrays: list[Array], outputs: Sequence[Any]) -> Any:
    """`run(arrays)`, by a program that is traced and compiled when it is first reached."""
    whole, plain = _without_keys(run, arrays)
    lower, lock = _lowerer(whole, plain, now().sharing), threading.Lock()
    program = functools.cache(lambda: lower()())

    def callback(_: Any, results: Any, *inputs: Any) -> None:
        with lock:
            compiled = program()
        with _as_lowered():
            for result, found in zip(results, compiled(*map(np.asarray, inputs)), strict=True):
                np.asarray(result)[...] = found

    return buffer_callback(callback, outputs)(*plain)


@contextlib.contextmanager
def _as_lowered() -> Iterator[None]:
    """The types were settled when a program was lowered, and NaN is the caller's to judge."""
    with jax.enable_x64(True), jax.transfer_guard("allow"), jax.debug_nans(False):
        yield


def _run_parts(
    program: Callable[[], Any], size: int, threads: int, _: Any, outputs: Any, *inputs: Any
) -> None:
    """The callback. Each thread takes the next part until none is left."""
    compiled, arrays, results = program(), [*map(np.asarray, inputs)], [*map(np.asarray, outputs)]
    lanes = len(results[0])
    starts = iter(range(0, lanes, size))

    def work() -> None:
        with _as_lowered():
            for start in starts:
                first = min(start, lanes - size)  # the last part overlaps the one before it
                found = compiled(*(x[first : first + size] if len(x) > 1 else x for x in arrays))
                for whole, some in zip(results, found, strict=True):
                    whole[start : first + size] = np.asarray(some)[start - first :]

    helpers = [_start(threads, work) for _ in range(threads - 1)]
    try:
        work()
    finally:  # the buffers are XLA's, and no thread may touch them after the return
        failures = [x.exception() for x in helpers if x is not None and not x.cancel()]
    for error in filter(None, failures):
        raise error

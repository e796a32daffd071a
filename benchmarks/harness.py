"""Check that contenders agree, then time them in turns."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np


class Contender(NamedTuple):
    """`run` gives the answer for the first `share` of the workload."""

    name: str
    run: Callable
    share: float = 1.0
    compile_seconds: float | None = None
    megabytes: float | None = None
    tolerance: float = 1e-6


class Row(NamedTuple):
    """A workload. `targets` maps a peer to the speed-up wanted on JAX 0.10 and on newer JAX."""

    title: str
    contenders: list[Contender]
    targets: dict[str, tuple[float, float]]
    error: Callable | None = None


def compiled(name, function, *arguments, **options):
    """A jitted contender, with its time to trace and compile and XLA's count of its memory."""
    arguments, start = jax.device_put(arguments), time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    seconds, memory = time.perf_counter() - start, executable.memory_analysis()
    megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
    return Contender(name, lambda: executable(*arguments), 1.0, seconds, megabytes, **options)


def largest_error(ours, theirs):
    """Relative to each leaf's size, over the part that the peer computed."""
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    pairs = [(np.atleast_1d(a), np.atleast_1d(b)) for a, b in pairs]
    return max(np.abs(a[: len(b)] - b).max() / np.abs(b).max() for a, b in pairs)


def timed(run):
    start = time.perf_counter()
    answer = jax.block_until_ready(run())
    return time.perf_counter() - start, answer


def measure(row, rounds=9, budget=2.0):
    """Markdown lines. Each time is the best of `rounds`, or of those within `budget` seconds."""
    first = [timed(contender.run) for contender in row.contenders]
    for contender, (_, answer) in zip(row.contenders[1:], first[1:], strict=True):
        error = (row.error or largest_error)(first[0][1], answer)
        if not error <= contender.tolerance:
            raise SystemExit(f"{row.title}: {contender.name} disagrees, by {error:.2g}")
    times = [[] for _ in row.contenders]
    for _ in range(rounds):
        for contender, record in zip(row.contenders, times, strict=True):
            if sum(record) < budget:
                record.append(timed(contender.run)[0])
    best = [min(record) / c.share for c, record in zip(row.contenders, times, strict=True)]
    cell = lambda value, form: "" if value is None else format(value, form)
    for index, (contender, seconds) in enumerate(zip(row.contenders, best, strict=True)):
        target = row.targets.get(contender.name, (None, None))[
            not jax.__version__.startswith("0.10.")
        ]
        missed = " missed" if target and seconds / best[0] < target else ""
        cells = [
            "" if index else row.title,
            contender.name,
            f"{1e3 * seconds:.1f}",
            f"{seconds / best[0]:.1f}×" if index else "",
            f"{target}×{missed}" if target else "",
            cell(contender.compile_seconds, ".1f"),
            cell(contender.megabytes, ".1f"),
        ]
        yield "| " + " | ".join(cells) + " |"

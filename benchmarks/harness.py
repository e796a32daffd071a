"""Check that contenders agree, with float64 enabled. Then time them in turns, at JAX's defaults."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

COLUMNS = "workload", "call", "library", "ms", "speed-up", "target", "first call, s", "MB"
COLUMNS += ("over float64",)
HEADER = "| " + " | ".join(COLUMNS) + " |\n" + "|---" * len(COLUMNS) + "|"
_MOST_AT_DEFAULTS = 1.2  # estimax's time with JAX's float32, over its time with float64 enabled
# A float32 time counts if this share of the answer is this close to float64's, beside its largest.
_MOSTLY, _ROUGHLY = 0.99, 1e-2


class Contender(NamedTuple):
    """`run` gives the answer for the first `share` of the workload.

    With `arguments` it is a function of those, which is yet to be compiled.
    """

    name: str
    run: Callable
    share: float = 1.0
    tolerance: float = 1e-6
    arguments: tuple | None = None
    answer: Any = None
    compile_seconds: float | None = None
    megabytes: float | None = None

    def ready(self):
        """With its answer; if jitted, with the time to that and XLA's count of its memory."""
        if self.arguments is None:
            return self._replace(answer=self.run())
        arguments, start = jax.device_put(self.arguments), time.perf_counter()
        executable = jax.jit(self.run).lower(*arguments).compile()
        # A batch's parts may still be compiling, so the first run counts too.
        answer = jax.block_until_ready(executable(*arguments))
        seconds, memory = time.perf_counter() - start, executable.memory_analysis()
        return self._replace(
            run=lambda: executable(*arguments),
            answer=answer,
            compile_seconds=seconds,
            megabytes=(memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6,
        )


class Row(NamedTuple):
    """A workload. `targets` maps a peer to the speed-up wanted on JAX 0.10 and on newer JAX."""

    title: str
    contenders: list[Contender]
    targets: dict[str, tuple[float, float]]
    error: Callable | None = None
    random: bool = False  # whether the answer differs by more than rounding between precisions


def compiled(name, function, *arguments, **options):
    """A jitted contender."""
    return Contender(name, function, arguments=arguments, **options)


def _pairs(ours, theirs):
    pairs = zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True)
    return [(np.atleast_1d(a), np.atleast_1d(b)) for a, b in pairs]


def largest_error(ours, theirs):
    """Relative to each leaf's size, over the part that the peer computed."""
    errors = [np.abs(a[: len(b)] - b).max() / np.abs(b).max() for a, b in _pairs(ours, theirs)]
    return np.max(errors)


def _mostly_agree(single, double):
    near = lambda a, b: np.isclose(a, b, rtol=0, atol=_ROUGHLY * np.abs(b[np.isfinite(b)]).max())
    return all(near(1.0 * a, 1.0 * b).mean() >= _MOSTLY for a, b in _pairs(single, double))


def timed(run):
    start = time.perf_counter()
    answer = jax.block_until_ready(run())
    return time.perf_counter() - start, answer


def best_times(contenders, rounds=15, budget=2.0):
    """They take turns. Each time is the best of `rounds`, or of those within `budget` seconds."""
    times = [[] for _ in contenders]
    for _ in range(rounds):
        for contender, record in zip(contenders, times, strict=True):
            if sum(record) < budget:
                record.append(timed(contender.run)[0])
    return [min(record) / c.share for c, record in zip(contenders, times, strict=True)]


def _in_float64(build):
    """estimax's contender with float64 enabled, once every peer is seen to agree with it there."""
    given = jax.enable_x64.value
    jax.config.update("jax_enable_x64", True)  # on every thread, since cuthbert calls back
    try:
        row = build()
        ours, *peers = (contender.ready() for contender in row.contenders)
    finally:
        jax.config.update("jax_enable_x64", given)
    answer = jax.device_get(ours.answer)
    for peer in peers:
        error = (row.error or largest_error)(answer, jax.device_get(peer.answer))
        if not error <= peer.tolerance:
            raise SystemExit(f"{row.title}: {peer.name} disagrees, by {error:.2g}")
    return ours._replace(run=jax.enable_x64(True)(ours.run), answer=answer)


def measure(build):
    """Markdown lines for the row that `build` makes: estimax, then its peers from the fastest."""
    row = build()
    contenders, double = [contender.ready() for contender in row.contenders], _in_float64(build)
    same = row.random or _mostly_agree(contenders[0].answer, double.answer)
    ours, *peers = zip(contenders, best_times(contenders), strict=True)
    peers.sort(key=lambda pair: pair[1])
    # These take turns alone: a short call that follows a slow peer takes up to 1.3 times as long.
    double_seconds, single_seconds = best_times([double, contenders[0]])
    ratio = single_seconds / double_seconds
    over = f"{ratio:.2f}×" + " missed" * (ratio > _MOST_AT_DEFAULTS) + " inexact" * (not same)
    # The targets are for a CPU.
    targets = row.targets if jax.default_backend() == "cpu" else {}
    cell = lambda value: "" if value is None else f"{value:.1f}"
    for index, (contender, seconds) in enumerate([ours, *peers]):
        target = targets.get(contender.name, (None, None))[not jax.__version__.startswith("0.10.")]
        speed_up = seconds / ours[1]
        cells = [
            "" if index else row.title,
            "" if index else "bare" if contender.arguments is None else "jitted",
            contender.name,
            cell(1e3 * seconds),
            f"{speed_up:.1f}×" if index else "",
            f"{target}×{' missed' * (speed_up < target)}" if target else "",
            cell(contender.compile_seconds),
            cell(contender.megabytes),
            "" if index else over,
        ]
        yield "| " + " | ".join(cells) + " |"

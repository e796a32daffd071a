"""Progress of loops that run on the host."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterable, Iterator

from estimax._jax.boundary import is_outermost
from estimax._jax.namespace import is_host

_PATIENCE = 2.0  # seconds before progress is worth showing unasked
_REFRESH = 0.2  # seconds between updates of a line

_asked: contextvars.ContextVar[bool | None] = contextvars.ContextVar("progress", default=None)


def steps(count: int, label: str, progress: bool | None) -> Iterable[int]:
    """`range(count)` with a bar: always, never, or by default once two seconds have passed."""
    if progress is False or not is_outermost():
        return range(count)
    try:
        from tqdm import tqdm
    except ImportError as error:
        if progress:
            raise ImportError('progress=True needs tqdm: install the "progress" extra.') from error
        return range(count)
    return tqdm(range(count), desc=label, delay=0 if progress else _PATIENCE, leave=bool(progress))


@contextlib.contextmanager
def asking(progress: bool | None) -> Iterator[None]:
    """Make the searches within show their progress always, never, or as `status_line` does."""
    token = _asked.set(progress)
    try:
        yield
    finally:
        _asked.reset(token)


@contextlib.contextmanager
def status_line() -> Iterator[Callable[[Callable[[], str]], None]]:
    """A line on the terminal for a loop of unknown length, wiped however the loop ends.

    It gives a function to call at each step, with one that makes the words. Time counts from the
    first step, which holds the compiling.
    """
    asked, stream = _asked.get(), sys.stderr
    wanted = is_host() and (bool(stream and stream.isatty()) if asked is None else asked)
    due, width = None, 0

    def show(words: Callable[[], str]) -> None:
        nonlocal due, width
        now = time.monotonic()
        due = now + (0 if asked else _PATIENCE) if due is None else due
        if wanted and now >= due:
            line = words().ljust(width)
            due, width = now + _REFRESH, len(line)
            print(f"\r{line}", end="", file=stream, flush=True)

    try:
        yield show
    finally:
        if width:
            print(f"\r{' ' * width}\r", end="", file=stream, flush=True)

"""A progress bar for loops that run on the host."""

from collections.abc import Iterable


def steps(count: int, label: str, progress: bool | None) -> Iterable[int]:
    """`range(count)` with a bar: always, never, or by default once two seconds have passed."""
    if progress is False:
        return range(count)
    try:
        from tqdm import tqdm
    except ImportError as error:
        if progress:
            raise ImportError('progress=True needs tqdm: install the "progress" extra.') from error
        return range(count)
    return tqdm(range(count), desc=label, delay=0 if progress else 2, leave=bool(progress))

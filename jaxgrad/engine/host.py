"""The Python loop around the compiled one: threads, progress and Ctrl-C."""

import collections
import concurrent.futures
import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from tqdm import tqdm

from jaxgrad._common import settings
from jaxgrad.engine.chunks import Tally

Kernel = Callable[[np.uint32, np.uint32], Tally]

# Few pieces for a short run, as each costs a call, and more to keep many threads busy. There are 4
# to 8 of the first size, in uniforms, and then up to 64 of the second.
_SMALL_PIECE, _LARGE_PIECE = 2**17, 2**22
MOST_WORK = 2**24  # A piece has at most so many uniforms, which bounds the work that Ctrl-C loses.


def progress_bar(total: int | None, unit: str, shown: bool, initial: int = 0) -> tqdm:
    """Make a bar that appears only if the work outlasts two seconds, and then clears itself."""
    return tqdm(
        total=total,
        initial=initial,
        unit=unit,
        unit_scale=True,
        delay=2,
        leave=False,
        disable=not shown,
    )


def pieces(start: int, stop: int, width: int, work: int) -> Iterator[tuple[int, int]]:
    """Cut a range into whole chunks of `width` units, each unit of `work` uniforms.

    The cuts never depend on timing or on the threads, so a run repeats bit for bit.
    """
    total = (stop - start) * work
    count = np.clip(total // _LARGE_PIECE, np.clip(total // _SMALL_PIECE, 4, 8), 64)
    chunks = min(math.ceil((stop - start) / (width * count)), MOST_WORK // (width * work))
    size = width * max(chunks, 1)
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


def _fetch(kernel: Kernel, first: int, last: int) -> Tally:
    tally = kernel(np.uint32(first), np.uint32(last))
    fetched = jax.tree.map(lambda x: np.asarray(x).astype(np.float64), tally._replace(last=None))
    with np.errstate(all="ignore"):  # The last chunk stays on the device, for it is seldom read.
        return fetched.pooled()._replace(last=tally.last)


def _in_order(kernel: Kernel, ranges: Iterable[tuple[int, int]], threads: int) -> Iterator[Tally]:
    """Tally each range in turn, with a few ranges at a time under way in threads."""
    callers = settings.current()

    def work(first: int, last: int) -> Tally:
        with settings.applied(callers):
            return _fetch(kernel, first, last)

    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        futures = (pool.submit(work, *bounds) for bounds in ranges)
        waiting = collections.deque(itertools.islice(futures, 2 * threads))
        while waiting:
            yield waiting.popleft().result()
            waiting.extend(itertools.islice(futures, 1))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def run(
    kernel: Kernel,
    start: int,
    stop: int,
    *,
    width: int,
    work: int,
    threads: int,
    progress: bool,
    is_compiled: Callable[[np.uint32, np.uint32], bool],
) -> Tally:
    """Tally a range of units in float64. After Ctrl-C, give the tally of its finished part."""
    if stop - start <= width and width * work <= MOST_WORK:
        return _fetch(kernel, start, stop)
    # Compile before the bar starts and the threads race to. Waiting for the result matters too:
    # across processes, the collectives of two calls that overlap can pair up wrongly.
    if not is_compiled(np.uint32(0), np.uint32(0)):
        _fetch(kernel, 0, 0)
    total = None
    try:
        with progress_bar(stop - start, " runs", progress) as bar, np.errstate(all="ignore"):
            for part in _in_order(kernel, pieces(start, stop, width, work), threads):
                total = part if total is None else total.merge(part)
                bar.update(int(part.count))
    except KeyboardInterrupt:
        if total is None:
            raise
    assert total is not None
    return total

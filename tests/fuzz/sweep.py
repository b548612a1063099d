"""The sweep: `python -m tests.fuzz.sweep [WORD ...]`. With words, just the cases that match."""

import collections
import multiprocessing
import signal
import sys

import jax

from tests import conftest  # noqa: F401, for its quicker compiling
from tests.fuzz import cases, verdicts

COMPOSITIONS = 200
PATIENCE = 90  # CPU seconds for a job. Some of JAX's own loops never end on a bad argument


def run(job):
    jax.config.update("jax_disable_most_optimizations", True)
    signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)  # which ends the process
    kind, which = job
    if kind == "samplers":
        return [((which, decides), verdicts.of_sampler(which, decides)) for decides in (0, 1)]
    listed = cases.one_function(which) if kind == "functions" else [cases.composition(which)]
    return [(case, _unless_it_crashes(case)) for case in listed]


def _unless_it_crashes(case):
    try:
        return verdicts.of_function(case)
    except Exception as error:
        return verdicts.WRONG, repr(error)[:200]


def main(words):
    jobs = [("functions", name) for name in cases.functions()]
    jobs += [("compositions", seed) for seed in range(COMPOSITIONS)]
    jobs += [("samplers", name) for name in cases.SAMPLERS]
    jobs = [
        job for job in jobs if not words or any(word in f"{job[0]} {job[1]} " for word in words)
    ]
    counts = collections.Counter()
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=40) as workers:
        for job, pending in [(job, workers.apply_async(run, [job])) for job in jobs]:
            kind = job[0]
            pending.wait(8 * PATIENCE)
            found = pending.get() if pending.ready() else [(job, ("unfinished", ""))]
            for case, (verdict, detail) in found:
                counts[kind, verdict] += 1
                if verdict != verdicts.RIGHT:
                    print(f"{verdict}: {case} {detail}", flush=True)
    for (kind, verdict), count in sorted(counts.items()):
        print(f"{kind}, {verdict}: {count}")
    return any(verdict == verdicts.WRONG for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""Runs a network in Ciw, and reads the same measures from it. Its stations are a, b and c."""

import collections

import ciw
import jax
import numpy as np

from tests.helpers import assert_near


def ciw_records(network, seed, until):
    """They tell only of finished stays, so it runs on well past the end."""
    ciw.seed(seed)
    simulation = ciw.Simulation(ciw.create_network(**network()))
    simulation.simulate_until_max_time(until + 80)
    return simulation.get_all_records()


def ciw_measures(records, until):
    totals = collections.Counter()
    counted = {"service": "throughput", "rejection": "lost", "baulk": "balked", "renege": "reneged"}
    for record in records:
        place = "abc"[record.node - 1], record.customer_class
        if record.record_type in counted:
            totals[counted[record.record_type], *place] += record.exit_date <= until
            stay = min(record.exit_date, until) - min(record.arrival_date, until)
            totals["present", *place] += stay
    return totals


def assert_as_ciw(est, runs):
    paths, _ = zip(*jax.tree.leaves_with_path(est.value), strict=True)
    table = np.array([[run[tuple(step.key for step in path)] for path in paths] for run in runs])
    error = table.std(0) / len(runs) ** 0.5
    assert_near(est.value, est.value_stderr, table.mean(0), within=1.0, truth_error=error)

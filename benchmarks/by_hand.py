"""The same estimators derived by hand and compiled by Numba, with NumPy's ziggurat samplers.

Each returns the sums of its samples and of their squares. They are meant for NumPy's SFC64, its
fastest generator.
"""

import math

import numba
import numpy as np

compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def queue_ipa(rng: np.random.Generator, theta: float, n: int, horizon: int) -> np.ndarray:
    sums = np.zeros((2, 2))
    for _ in range(n):
        time = slope = total = total_slope = 0.0
        for _ in range(horizon):
            wait, work = time - rng.standard_exponential(), rng.standard_exponential()
            time = max(wait, 0.0) + theta * work
            slope = slope * (wait > 0) + work
            total += time
            total_slope += slope
        _record(sums, (total / horizon, total_slope / horizon))
    return sums


@compiled
def queue_lr(
    rng: np.random.Generator, theta: float, baseline: float, n: int, horizon: int
) -> np.ndarray:
    sums = np.zeros((2, 2))
    for _ in range(n):
        time = score = total = weighted = 0.0
        for _ in range(horizon):
            wait, work = time - rng.standard_exponential(), rng.standard_exponential()
            time = max(wait, 0.0) + theta * work
            score += work - 1
            total += time
            weighted += (time - baseline) * score
        _record(sums, (total / horizon, weighted / (theta * horizon)))
    return sums


@compiled
def _period(level: float, demand: float, s: float, top: float) -> tuple[float, float]:
    left = level - demand
    cost = max(left, 0.0) + 10 * max(-left, 0.0) + 100.0 * (left < s)
    return top if left < s else left, cost


@compiled
def inventory_dpa(
    rng: np.random.Generator, s: float, top: float, n: int, horizon: int
) -> np.ndarray:
    """The value and the slopes in S and s. A jump's weight in s is minus its weight in S."""
    sums, below, above, weight = np.zeros((2, 3)), np.zeros(4), np.zeros(4), np.zeros(4)
    for _ in range(n):
        level, total, pathwise, jumps = top, 0.0, 0.0, 0.0
        weight[:] = 0
        for _ in range(horizon):
            demand, lightest = 200 * rng.standard_exponential(), 0
            for slot in range(4):
                if weight[slot] > 0:
                    below[slot], plus = _period(below[slot], demand, s, top)
                    above[slot], minus = _period(above[slot], demand, s, top)
                    jumps += weight[slot] * (plus - minus)
                    weight[slot] *= below[slot] != above[slot]
                if weight[slot] < weight[lightest]:
                    lightest = slot
            density = math.exp((s - level) / 200) / 200
            jumps -= 100 * density
            both = weight[lightest] + density
            if weight[lightest] == 0 or rng.random() * both < density:
                below[lightest], above[lightest] = s, top
            weight[lightest] = both
            pathwise += 1.0 if level > demand else -10.0
            level, cost = _period(level, demand, s, top)
            total += cost
        _record(sums, (total / horizon, (pathwise + jumps) / horizon, -jumps / horizon))
    return sums


@compiled
def asian_greeks(
    rng: np.random.Generator, spot: float, sigma: float, n: int, dates: int
) -> np.ndarray:
    """The price, delta and vega of an arithmetic Asian call, with strike 100 and rate 5%."""
    sums, dt = np.zeros((2, 3)), 1 / dates
    drift, root, discount = (0.05 - sigma**2 / 2) * dt, math.sqrt(dt), math.exp(-0.05)
    for _ in range(n):
        price, motion, total, total_vega = spot, 0.0, 0.0, 0.0
        for _ in range(dates):
            shock = root * rng.standard_normal()
            price *= math.exp(drift + sigma * shock)
            motion += shock - sigma * dt
            total += price
            total_vega += price * motion
        mean = total / dates
        paid = discount * (mean > 100)
        _record(sums, (paid * (mean - 100), paid * mean / spot, paid * total_vega / dates))
    return sums


@compiled
def _record(sums: np.ndarray, sample: tuple[float, ...]) -> None:
    for place in range(len(sample)):
        sums[0, place] += sample[place]
        sums[1, place] += sample[place] ** 2

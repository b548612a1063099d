"""Sends whole programs through the verbs: `python -m tests.fuzz.programs [COUNT [FIRST_SEED]]`.

A seed chooses a verb and a random model. The answer is right, warned of, refused, or WRONG.
"""

import collections
import multiprocessing
import sys
import warnings

import jax
import numpy as np
from scipy import optimize, stats

import jaxgrad as jg
from tests.fuzz.chains import BOUNDS, LOOPS, LOSS, RARE, RandomChain, RandomProcess

RIGHT, CAUTIOUS, WARNED, REFUSED, WRONG = (
    "right", "right, with a warning", "warned of", "refused", "WRONG",
)  # fmt: skip
UNSEEN = "right, but the value leaves out a loss that was too rare to occur"
KEYED = [loop for loop in LOOPS if loop != "Chain"]


def exactly(function, theta):
    """A function's value and then its gradient."""
    return np.append(*jax.jit(jax.value_and_grad(function))(np.float32(theta))).astype(float)


def compared(case, est, truth, found=None):
    """Judge whether each number is within 5 standard errors, and give the numbers in words."""
    errors = np.append(est.value_stderr, est.grad_stderr)
    found = np.append(est.value, est.grad) if found is None else found
    excess = np.abs(found - truth) - 5 * errors - 1e-3 * np.abs(truth).max() - 1e-5
    words = f"{found} +- {errors} for {truth}; {est.method}"
    if excess[0] > 0 and (excess[1:] <= 0).all() and getattr(case, "has_a_loss", False):
        return UNSEEN if excess[0] < LOSS * RARE * case.theta[2] else WRONG, words
    return RIGHT if (excess <= 0).all() else WRONG, words


def any_model(rng, **options):
    return (RandomChain if rng.random() < 0.7 else RandomProcess)(rng, **options)


def estimate(rng, key):
    case, n = any_model(rng), int(rng.choice([500, 4000, 40_000]))
    yield f"n = {n}, {case}"
    est = jg.estimate(case.model(), case.theta, key=key, n=n, progress=False)
    yield compared(case, est, exactly(case.mean, case.theta))


def expectation(rng, key):
    case = any_model(rng)
    yield case
    model = case.model()
    found = np.append(*jax.jit(jax.value_and_grad(jg.expectation(model, 8000)))(case.theta, key))
    est = jg.estimate(model, case.theta, key=key, n=8000, check=False, progress=False)
    yield compared(case, est, exactly(case.mean, case.theta), found)


def closed_over(rng, key):
    case = RandomChain(rng, KEYED)
    case.theta[0] = rng.uniform(0.2, 0.8)
    yield case

    def loss(theta):
        model = jg.Keyed(lambda p, key: case.function(theta.at[0].set(p), key))
        return jg.expectation(model, 1500)(theta[0], key)

    found = np.append(*jax.jit(jax.value_and_grad(loss))(case.theta))
    est = jg.estimate(case.model(), case.theta, key=key, n=1500, check=False, progress=False)
    yield compared(case, est, exactly(case.mean, case.theta), found)


def steady_state(rng, key):
    is_a_chain = rng.random() < 0.6
    case = RandomChain(rng, ["stacked", "Chain"], True) if is_a_chain else RandomProcess(rng, True)
    case.horizon = 20
    yield case
    est = jg.steady_state(case.model(), case.theta, key=key, budget=10**6, progress=False)
    yield compared(case, est, exactly(case.long_run, case.theta))


def quantile(rng, key):
    case, level, blur = RandomChain(rng, KEYED), rng.uniform(0.1, 0.9), rng.choice([0, 0.7])
    yield f"level {level:.2f}, blur {blur}, {case}"
    states = np.arange(case.size)

    def cdf(point):
        below = jax.scipy.stats.norm.cdf(point[0], point[3] * states, blur)
        return case.last_law(point[1:]) @ below

    law = np.asarray(jax.jit(case.last_law)(case.theta), float)
    if blur:
        means = case.theta[2] * states
        root = optimize.brentq(lambda q: law @ stats.norm.cdf(q, means, blur) - level, -9, 30)
        _, density, *slopes = exactly(cdf, [root, *case.theta])
        truth = np.append(root, -np.array(slopes) / density)
    else:  # at the middle of an atom, so that no sample could take it for its neighbour
        atom = np.searchsorted(law.cumsum(), level)
        level, truth = (
            law[:atom].sum() + law[atom] / 2,
            np.array([case.theta[2] * atom, 0, 0, atom]),
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The quantile lies on an atom")
        est = jg.quantile(case.last_state(blur), case.theta, level, key=key, n=40_000)
    yield compared(case, est, truth)


def minimize(rng, key):
    case = any_model(rng)
    yield case
    target, unit = (
        np.array([0.5, 0.0, 2.0]),
        max(np.abs(exactly(case.mean, case.theta)[1:]).max(), 0.1),
    )

    def objective(theta, mean):
        return (mean / unit - 1) ** 2 + 2 * ((theta - target) ** 2).sum()

    best = jg.minimize(
        case.model(), case.theta, key=key, budget=30_000, objective=objective, progress=False
    )
    if best.status:
        warnings.warn(best.status.name, stacklevel=1)
    exact = jax.jit(jax.value_and_grad(lambda theta: objective(theta, case.mean(theta))))
    start, end = (float(exact(theta)[0]) for theta in (case.theta, best.theta))
    box = np.transpose(BOUNDS)
    least = optimize.minimize(
        lambda theta: tuple(map(np.float64, exact(theta))),
        np.float64(best.theta),
        jac=True,
        method="SLSQP",
        bounds=box,
    ).fun
    yield (
        RIGHT if end - least <= 0.05 * (start - least) + 0.02 else WRONG,
        f"from {start:.3f} to {end:.3f}, for {least:.3f}",
    )


VERBS = [estimate] * 5 + [expectation, closed_over, steady_state, quantile, minimize]


def verdict(seed):
    """The verb's name, the verdict, and the case in words."""
    verb = VERBS[seed % len(VERBS)]
    trial = verb(np.random.default_rng(seed), jax.random.key(seed))
    case = str(next(trial))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found, numbers = next(trial)
        except (jg.NonFiniteError, jg.NotApplicableError) as error:
            return verb.__name__, REFUSED, f"{case}: {error}"
    if caught:
        found = CAUTIOUS if found == RIGHT else WARNED
    return verb.__name__, found, f"{case}: {numbers} {caught[0].message if caught else ''}"


def _unless_it_crashes(seed):
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        return seed, *verdict(seed)
    except Exception as error:
        return seed, VERBS[seed % len(VERBS)].__name__, WRONG, repr(error)[:300]


def main(count=1000, first=0):
    counts = collections.Counter()
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=50) as workers:
        for seed, verb, found, words in workers.imap(
            _unless_it_crashes, range(first, first + count)
        ):
            counts[verb, found] += 1
            if found != RIGHT:
                print(f"{found}: {verb}, seed {seed}, {words}", flush=True)
    for (verb, found), number in sorted(counts.items()):
        print(f"{verb}, {found}: {number}")
    return any(found == WRONG for _, found in counts)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

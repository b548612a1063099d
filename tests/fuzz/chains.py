"""Seeded random Markov chains, written as users write them, with exact answers from matrices.

A step makes two draws with a few outcomes each, and moves among a few states. Listing every state
and outcome gives the transition matrix, and JAX differentiates its powers. Theta is a
probability, a location and a price.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy import stats

import jaxgrad as jg
from jaxgrad import dist

BOUNDS = np.array([0.0, -2.0, 0.0]), np.array([1.0, 2.0, 5.0])
RARE, LOSS = 1e-6, 1e4


class Draw(NamedTuple):
    """A count from a probability p and a location m: by a key, by a law, and its exact masses."""

    sample: Callable
    masses: Callable
    law: Callable
    read: Callable = lambda x, p, m: x  # from the law's draw to the count


def coin(chance):
    return jnp.stack([1 - chance, chance])


def capped(masses):
    return jnp.append(masses, 1 - masses.sum())


def three(p):
    return jnp.stack([1 - p, 0.25 * p, 0.75 * p])


def by_formula(noise, sampler, read, masses, shape=()):
    return Draw(
        lambda key, p, m: read(sampler(key, shape), p, m),
        masses,
        lambda p, m: noise.expand(shape) if shape else noise,
        read,
    )


SPREADS = np.array([0.0, 0.3, 0.7])
DRAWS = {
    "bernoulli": Draw(
        lambda key, p, m: random.bernoulli(key, p),
        lambda p, m: coin(p),
        lambda p, m: dist.Bernoulli(p),
    ),
    "categorical": Draw(
        lambda key, p, m: random.categorical(key, jnp.log(three(p))),
        lambda p, m: three(p),
        lambda p, m: dist.Categorical(three(p)),
    ),
    "choice": Draw(
        lambda key, p, m: random.choice(key, 3, p=three(p)),
        lambda p, m: three(p),
        lambda p, m: dist.Discrete(np.arange(3), three(p)),
    ),
    "binomial": Draw(
        lambda key, p, m: random.binomial(key, 2, p),
        lambda p, m: jnp.stack([(1 - p) * (1 - p), 2 * p * (1 - p), p * p]),
        lambda p, m: dist.Binomial(2, p),
    ),
    "poisson": Draw(
        lambda key, p, m: jnp.minimum(random.poisson(key, 2 * p), 2),
        lambda p, m: capped(jnp.exp(-2 * p) * jnp.stack([1, 2 * p])),
        lambda p, m: dist.Poisson(2 * p),
        lambda x, p, m: jnp.minimum(x, 2),
    ),
    "geometric": Draw(
        lambda key, p, m: jnp.minimum(random.geometric(key, 1 - p / 2), 3) - 1,
        lambda p, m: capped((1 - p / 2) * jnp.stack([1, p / 2])),
        lambda p, m: dist.Geometric(1 - p / 2),
        lambda x, p, m: jnp.minimum(x, 3) - 1,
    ),
    "uniform": by_formula(
        dist.Uniform(), random.uniform, lambda u, p, m: u < p, lambda p, m: coin(p)
    ),
    "normal": by_formula(
        dist.Normal(),
        random.normal,
        lambda z, p, m: z + m > 0,
        lambda p, m: coin(stats.norm.cdf(m)),
    ),
    "exponential": by_formula(
        dist.Exponential(mean=1.0),
        random.exponential,
        lambda e, p, m: jnp.minimum(jnp.floor(e * jnp.exp(m)), 2),
        lambda p, m: capped(-jnp.diff(jnp.exp(-np.arange(3) * jnp.exp(-m)))),
    ),
    "min": by_formula(
        dist.Normal(),
        random.normal,
        lambda z, p, m: jnp.min(0.9 * z + SPREADS + m) > -0.5,
        lambda p, m: coin(stats.norm.cdf((SPREADS + m + 0.5) / 0.9).prod()),
        (3,),
    ),
    "max": by_formula(
        dist.Normal(),
        random.normal,
        lambda z, p, m: jnp.max(z - SPREADS * m) < 1,
        lambda p, m: coin(stats.norm.cdf(1 + SPREADS * m).prod()),
        (3,),
    ),
    "argmax": by_formula(
        dist.Gumbel(),
        random.gumbel,
        lambda g, p, m: jnp.argmax(g + SPREADS * m),
        lambda p, m: jax.nn.softmax(SPREADS * m),
        (3,),
    ),
}
LOOPS = "stacked", "carried", "fori_loop", "unrolled", "while_loop", "Chain"
TYPES = np.int32, np.int32, np.int16, np.uint8, np.uint32, np.float32


def random_theta(rng, is_ergodic):
    """Draw a probability, a shift and a price. Unless ergodic, the first may be exactly 0 or 1."""
    is_sure = rng.random() < 0.15 and not is_ergodic
    p = rng.choice([0.0, 1.0]) if is_sure else rng.uniform(0.2, 0.8)
    return np.array([p, rng.uniform(-0.5, 0.5), rng.uniform(0.5, 2)], np.float32)


class RandomChain:
    """One chain. `model()` is the program, and the other methods are its exact answers."""

    def __init__(self, rng, loops=LOOPS, is_ergodic=False):
        self.size, self.loop = int(rng.integers(3, 7)), rng.choice(loops)
        self.horizon = 3 if self.loop == "unrolled" else int(rng.choice([2, 8, 20, 60]))
        self.dtype = TYPES[rng.integers(len(TYPES))]
        self.names = list(rng.choice(list(DRAWS), 2))
        self.draws = [DRAWS[name] for name in self.names]
        # In each state, the probability is p times a scale plus an offset. Some are 0 or 1.
        kinds = np.array([[1, 0], [0.5, 0.2], [-0.8, 0.9], [0, 0], [0, 1]], np.float32)
        self.chances = kinds[rng.integers(3 if is_ergodic else 5, size=(2, self.size))]
        self.table = rng.integers(self.size, size=(self.size, 3, 3)) if rng.random() < 0.4 else None
        if is_ergodic:
            self.table = None
        self.costs = rng.integers(0, 5, self.size)
        self.counts, self.has_a_loss = rng.random() < 0.3, rng.random() < 0.15 and not is_ergodic
        self.theta = random_theta(rng, is_ergodic)

    def __str__(self):
        extras = ["a table"] * (self.table is not None) + ["a loss"] * self.has_a_loss
        words = [self.loop, f"{self.horizon} steps", *self.names, self.dtype.__name__, *extras]
        return ", ".join([*words, f"p = {self.theta[0]:.2g}"])

    def _parameters(self, theta, state, which):
        scale, offset = jnp.asarray(self.chances[which])[state.astype(int)]
        return scale * theta[0] + offset, theta[1] - 0.2 * state.astype(float)

    def _moved(self, theta, state, up, down):
        """The next state, and the cost."""
        up, down = (jnp.asarray(x).astype(self.dtype) for x in (up, down))
        if self.table is None:
            state = jnp.minimum(jnp.maximum(state + up, down) - down, self.size - 1)
        else:
            state = jnp.asarray(self.table, self.dtype)[
                tuple(x.astype(int) for x in (state, up, down))
            ]
        if self.counts:
            return state, up + state
        return state, theta[2] * jnp.asarray(self.costs)[state.astype(int)] - down

    def _step(self, theta, state, key):
        keys = random.split(key, 3)
        counts = [
            d.sample(keys[i], *self._parameters(theta, state, i)) for i, d in enumerate(self.draws)
        ]
        state, cost = self._moved(theta, state, *counts)
        return state, cost + LOSS * random.bernoulli(
            keys[2], RARE * theta[2]
        ) if self.has_a_loss else cost

    def _run(self, theta, key):
        """The last state, and the mean cost."""
        first, keys = self.dtype(0), random.split(key, self.horizon)

        def added(carry, key):
            state, cost = self._step(theta, carry[0], key)
            return state, carry[1] + cost

        if self.loop == "stacked":
            last, costs = lax.scan(lambda s, k: self._step(theta, s, k), first, keys)
            return last, costs.sum() / self.horizon
        carry = jnp.asarray(first), 0.0
        if self.loop == "carried":
            carry = lax.scan(lambda c, k: (added(c, k), None), carry, keys)[0]
        elif self.loop == "fori_loop":
            carry = lax.fori_loop(
                0, self.horizon, lambda t, c: added(c, random.fold_in(key, t)), carry
            )
        elif self.loop == "unrolled":
            for own in keys:
                carry = added(carry, own)
        else:
            _, *carry = lax.while_loop(
                lambda c: (c[0] < self.horizon) & (c[1] < self.size - 1),
                lambda c: (c[0] + 1, *added(c[1:], random.fold_in(key, c[0]))),
                (0, *carry),
            )
        return carry[0], carry[1] / self.horizon

    def function(self, theta, key):
        return self._run(theta, key)[1]

    def model(self):
        if self.loop != "Chain":
            return jg.Keyed(self.function, bounds=BOUNDS)

        def inputs(theta, state):
            laws = {
                str(i): d.law(*self._parameters(theta, state, i)) for i, d in enumerate(self.draws)
            }
            return laws | {"loss": dist.Bernoulli(RARE * theta[2])} if self.has_a_loss else laws

        def step(theta, state, x):
            counts = [
                d.read(x[str(i)], *self._parameters(theta, state, i))
                for i, d in enumerate(self.draws)
            ]
            state, cost = self._moved(theta, state, *counts)
            return state, cost + LOSS * x.get("loss", 0)

        return jg.Chain(inputs, lambda theta: self.dtype(0), step, self.horizon, bounds=BOUNDS)

    def last_state(self, blur):
        """The model whose output is the price times the last state, plus some normal noise."""

        def output(theta, key):
            key, own = random.split(key)
            last = theta[2] * self._run(theta, key)[0]
            return last + blur * random.normal(own) if blur else last

        return jg.Keyed(output, bounds=BOUNDS)

    def _matrices(self, theta):
        def row(state):
            masses = [
                d.masses(*self._parameters(theta, state, i)) for i, d in enumerate(self.draws)
            ]
            up, down = np.array(list(itertools.product(*(range(len(m)) for m in masses)))).T
            following, cost = jax.vmap(self._moved, (None, None, 0, 0))(theta, state, up, down)
            chances = masses[0][up] * masses[1][down]
            goes_on = (state < self.size - 1) | (self.loop != "while_loop")
            moves = chances @ jax.nn.one_hot(
                jnp.where(goes_on, following, state).astype(int), self.size
            )
            return moves, goes_on * (chances @ cost + self.has_a_loss * LOSS * RARE * theta[2])

        return jax.vmap(row)(jnp.arange(self.size).astype(self.dtype))

    def _laws(self, theta):
        """The law of the last state, and the mean cost."""
        moves, costs = self._matrices(theta)
        last, paid = lax.scan(
            lambda law, _: (law @ moves, law @ costs), jnp.eye(self.size)[0], length=self.horizon
        )
        return last, paid.mean()

    def mean(self, theta):
        return self._laws(theta)[1]

    def last_law(self, theta):
        return self._laws(theta)[0]

    def long_run(self, theta):
        moves, costs = self._matrices(theta)
        return stationary(moves - jnp.eye(self.size)) @ costs


def stationary(generator):
    return jnp.linalg.solve(generator.T + 1, jnp.ones(len(generator)))


class RandomProcess:
    """A Markov process in continuous time, as an event model, with the same interface."""

    def __init__(self, rng, is_ergodic=False):
        self.size, self.until = int(rng.integers(3, 7)), float(rng.choice([0.5, 4.0, 20.0]))
        self.dtype = TYPES[rng.integers(len(TYPES))]
        self.weights = rng.choice([0.5, 1.0, 2.0] + [0.0] * (not is_ergodic), (2, self.size))
        self.weights[0, 0] = 1.0  # so that it leaves its first state
        self.costs = rng.integers(0, 5, self.size)
        self.has_lives, self.is_an_array, self.has_a_coin = rng.random(3) < [0.4, 0.3, 0.5]
        self.pays = rng.choice(["fire", "cost_rate", "final"])
        self.theta = random_theta(rng, is_ergodic)

    def __str__(self):
        flags = {"lives": self.has_lives, "an array": self.is_an_array, "a coin": self.has_a_coin}
        words = [f"Events to {self.until}", self.pays, self.dtype.__name__]
        return ", ".join(
            [*words, *(w for w, on in flags.items() if on), f"p = {self.theta[0]:.2g}"]
        )

    def _rates(self, theta):
        """Up and down, for a weight of 1."""
        return jnp.stack([jnp.exp(theta[1]), 0.5 + theta[0]])

    def model(self):
        def clocks(theta, state):
            speeds = jnp.asarray(self.weights)[:, state.astype(int)]
            active = jnp.stack([state < self.size - 1, state > 0])

            def clock(i):
                if self.has_lives:
                    law = dist.Exponential(rate=self._rates(theta)[i])
                    return jg.Clock(law, active[i], speed=speeds[i])
                return jg.Clock(rate=(self._rates(theta) * speeds)[i], active=active[i])

            return (
                {"move": clock(slice(2))}
                if self.is_an_array
                else {"up": clock(0), "down": clock(1)}
            )

        def fire(theta, state, event):
            up, down = event["move"] if self.is_an_array else (event["up"], event["down"])
            up &= event.get("coin", 1) == 1
            return state + up - down, up * price(theta, state) if self.pays == "fire" else None

        def price(theta, state):
            return theta[2] * jnp.asarray(self.costs)[state.astype(int)]

        options = {} if self.pays == "fire" else {self.pays: price}
        if self.has_a_coin:
            options["inputs"] = lambda theta, state: {"coin": dist.Bernoulli(theta[0])}
        return jg.Events(
            clocks, lambda t: self.dtype(0), fire, until=self.until, bounds=BOUNDS, **options
        )

    def _matrices(self, theta):
        up, down = self._rates(theta)[:, None] * self.weights
        up = up.at[-1].set(0) * (theta[0] if self.has_a_coin else 1)
        moves = jnp.diag(up[:-1], 1) + jnp.diag(down[1:], -1)
        return moves - jnp.diag(moves.sum(1)), theta[2] * self.costs * (
            up if self.pays == "fire" else 1
        )

    def mean(self, theta):
        generator, costs = self._matrices(theta)
        flow = jax.scipy.linalg.expm(
            self.until * jnp.pad(jnp.c_[generator, costs], ((0, 1), (0, 0)))
        )
        return flow[0, :-1] @ costs if self.pays == "final" else flow[0, -1]

    def long_run(self, theta):
        generator, costs = self._matrices(theta)
        return stationary(generator) @ costs

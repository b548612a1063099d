"""Continuous-time Markov chains, through the chain of their transitions."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad import Chain, dist
from jaxgrad.models._shared import POSITIVE, Array, Theta

State = Array


def ctmc(
    transitions: Callable[[Theta, State], tuple[Array, State]],
    cost_rate: Callable[[Theta, State], Array],
    start: State,
    *,
    horizon: int,
    warmup: int = 0,
    uniformised: bool = False,
) -> Chain:
    """The cost of a chain's first transitions, with each visit's length replaced by its mean.

    Args:
        transitions: From theta and a state to the rates of its transitions, and the states that
            they lead to along a leading axis. A rate may be 0; if all are, the chain stops there.
        cost_rate: From theta and a state to the cost per unit of time.
        start: The first state: any pytree of arrays.
        uniformised: Say so if the rates add up to the same in every state, with transitions to the
            state itself to make them. The output is then the mean cost per unit of time.
    """

    def inputs(theta: Theta, state: State) -> dict[str, dist.Distribution]:
        rates = jnp.asarray(transitions(theta, state)[0], float)
        rates = jnp.where(rates.sum() == 0, 1, rates)
        return {"transition": dist.Categorical(rates / rates.sum())}

    def step(theta: Theta, state: State, x: dict[str, Array]) -> tuple[State, Array]:
        rates, targets = transitions(theta, state)
        total = jnp.sum(jnp.asarray(rates))
        stopped = total == 0
        stay = 1 if uniformised else ~stopped / jnp.where(stopped, 1, total)
        following = jax.tree.map(
            lambda now, to: jnp.where(stopped, now, jnp.asarray(to)[x["transition"]]),
            state,
            targets,
        )
        return following, jax.tree.map(lambda rate: rate * stay, cost_rate(theta, state))

    reduce = "mean" if uniformised else "sum"
    return Chain(inputs, lambda theta: start, step, horizon, warmup=warmup, reduce=reduce)  # type: ignore[arg-type]


def jackson(
    arrivals: Sequence[float] = (1.0, 0.0), *, horizon: int = 400, warmup: int = 200
) -> Chain:
    """Mean number of customers in an open Jackson network of single servers.

    Theta has "service", the stations' rates, and "routing", whose entry (i, j) is the chance of
    going from i to j. What a row leaves over is the chance of leaving.

    Args:
        arrivals: Each station's rate of arrivals from outside.
    """
    size = len(arrivals)
    # Each row is a customer at one station, and the last is one outside.
    one = np.eye(size + 1, size, dtype=int)

    def transitions(theta: Theta, queues: Array) -> tuple[Array, Array]:
        routing = jnp.column_stack([theta["routing"], 1 - theta["routing"].sum(1)])
        served = jnp.where(queues[:, None, None] > 0, queues - one[:size, None] + one, queues)
        rates = jnp.append(jnp.asarray(arrivals, float), theta["service"][:, None] * routing)
        return rates, jnp.concatenate([queues + one[:size], served.reshape(-1, size)])

    network = ctmc(
        transitions,
        cost_rate=lambda theta, queues: queues.sum(),
        start=np.zeros(size, int),
        horizon=horizon,
        warmup=warmup,
        uniformised=True,
    )
    return network.replace(
        regenerates=lambda theta, queues, x: queues.sum() == 0,
        bounds=({"routing": 0.0, "service": POSITIVE[0]}, {"routing": 1.0, "service": None}),
        theta={
            "routing": np.full((size, size), 0.4 / size),
            "service": np.full(size, 3.0 * sum(arrivals)),
        },
    )


def jackson_steady_state(theta: Theta, arrivals: Sequence[float] = (1.0, 0.0)) -> Array:
    """Give the long-run value of `jackson`, from its product form."""
    flow = jnp.linalg.solve(
        jnp.eye(len(arrivals)) - theta["routing"].T, jnp.asarray(arrivals, float)
    )
    return jnp.sum(flow / jnp.maximum(theta["service"] - flow, 0))

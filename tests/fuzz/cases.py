"""Models made from every public function of JAX that takes floats, and from every sampler.

A function is given `x = z + theta`, in each of several ways that trace. Its result is squashed, and
a NaN replaced, so that the mean exists and the edges of domains and the poles are jumps.
"""

import functools
import inspect
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.special
import jax.scipy.stats
import numpy as np
from jax import lax, nn, random

# Each makes values that rest on the levels at which functions decide.
TIES = {
    "plain": lambda x: x,
    "clipped": lambda x: jnp.clip(x, -1, 1),
    "halves": lambda x: jnp.clip(x, -0.5, 0.5),
    "rectified": nn.relu,
    "capped": lambda x: jnp.minimum(x, 0),
}


def vector(x):
    return jnp.stack([x, 0.0, 1.0, 0.5 - x])


def matrix(x):
    return np.diag([0.0, 1, 2, 1.5]) + 0.2 * (1 - np.eye(4)) + x * np.diag([1.0, 0, 0, 0])


LEVELS = np.array([-1.0, 0.0, 0.5, 1.0], np.float32)
ARGUMENTS = {
    "x": lambda x: (x,),
    "x, 1": lambda x: (x, 1.0),
    "0, x": lambda x: (0.0, x),
    "x, 2, 3": lambda x: (x, 2.0, 3.0),
    "2, 3, x": lambda x: (2.0, 3.0, x),
    "-1, x, 1": lambda x: (-1.0, x, 1.0),
    "x, levels": lambda x: (x, LEVELS),
    "levels, x": lambda x: (LEVELS, x),
    "x, levels, levels": lambda x: (x, LEVELS, LEVELS**2),
    "vector": lambda x: (vector(x),),
    "vector, 2": lambda x: (vector(x), 2),
    "vector, levels": lambda x: (vector(x), LEVELS),
    "matrix": lambda x: (matrix(x),),
    "matrix, vector": lambda x: (matrix(x), vector(x)),
    "matrix, 2": lambda x: (matrix(x), 2),
}
GROUPS = [list(ARGUMENTS)[:9], list(ARGUMENTS)[9:12], list(ARGUMENTS)[12:]]
MODULES = [jnp, nn, lax, jax.scipy.special, jnp.linalg]
MODULES += [m for _, m in inspect.getmembers(jax.scipy.stats, inspect.ismodule)] + [jax.scipy.stats]
# These print, write files or only wrap a function.
LEFT_OUT = {"save", "savez", "load", "fromfile", "set_printoptions", "printoptions", "custom_root"}
LEFT_OUT |= {"exp1", "expi", "expn"}  # whose loops in JAX do not end for some arguments


def squashed(result):
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(result)]
    parts = [
        part.astype(float) for x in leaves for part in (x.real, x.imag)[: 1 + jnp.iscomplexobj(x)]
    ]
    flat = jnp.concatenate(parts)[:32]
    return (jnp.where(jnp.isnan(flat), 0.7, jnp.tanh(flat)) * np.cos(np.arange(len(flat)))).sum()


@functools.cache
def functions():
    return {
        f"{module.__name__}.{name}".removeprefix("jax."): function
        for module in MODULES
        for name, function in vars(module).items()
        if callable(function)
        and not (inspect.isclass(function) or name[0] == "_" or name in LEFT_OUT)
    }


def call(name, arguments, x):
    return functions()[name](*ARGUMENTS[arguments](x))


@functools.cache
def traces(name, arguments):
    """Whether the call is valid, and reads x."""
    try:
        with warnings.catch_warnings(action="error"):
            jaxpr = jax.make_jaxpr(lambda x: squashed(call(name, arguments, x)))(0.3).jaxpr
    except Exception:
        return False
    return any(jaxpr.invars[0] in equation.invars for equation in jaxpr.eqns)


def ways_to_call(name):
    """The first two that trace, of those for numbers. Then the first for each kind of array."""
    numbers, *arrays = ([a for a in group if traces(name, a)] for group in GROUPS)
    is_entrywise = numbers and traces(name, "vector") and _keeps_its_shape(name)
    return numbers[:2] + ([] if is_entrywise else [group[0] for group in arrays if group][:1])


def _keeps_its_shape(name):
    def entries(x):
        return functions()[name](x)

    shapes = jax.eval_shape(entries, LEVELS)
    return getattr(shapes, "shape", None) == LEVELS.shape and not any(
        word in name for word in ("sort", "cum", "max", "standard", "rank", "unwrap", "grad")
    )


def one_function(name):
    """Its cases: each a tie, and a list of one call."""
    ties = list(TIES)[1:]
    return [
        (tie, [(name, arguments)])
        for number, arguments in enumerate(ways_to_call(name))
        for tie in ["plain"] * (number != 1) + [ties[(len(name) + number) % len(ties)]]
    ]


def composition(seed):
    """A case of two or three functions, each applied to the first number of the one before."""
    generator, names, calls = np.random.default_rng(seed), sorted(functions()), []
    while len(calls) < 2 + seed % 2:
        name = names[generator.integers(len(names))]
        if ways := ways_to_call(name):
            calls.append((name, ways[generator.integers(len(ways))]))
    return list(TIES)[generator.integers(len(TIES))], calls


def function_of_x(case):
    tie, (*first, last) = case

    def function(x):
        x = TIES[tie](x)
        for name, arguments in first:
            x = jnp.ravel(jax.tree.leaves(call(name, arguments, x))[0])[0].real.astype(float)
        return squashed(call(*last, x))

    return function


def _spread(t):
    return jnp.array([[1.0, 0.3], [0.3, 1.0]]) * t


SAMPLERS = {
    "ball": lambda k, t: t * random.ball(k, 2),
    "bernoulli": lambda k, t: random.bernoulli(k, t / 2),
    "beta": lambda k, t: random.beta(k, t, 2.0),
    "binomial": lambda k, t: random.binomial(k, 5, t / 4),
    "bits": lambda k, t: t * (random.bits(k) % 3),
    "categorical": lambda k, t: random.categorical(k, t * np.arange(3)),
    "cauchy": lambda k, t: t + random.cauchy(k),
    "chisquare": lambda k, t: random.chisquare(k, 2 * t),
    "choice": lambda k, t: random.choice(k, 3, p=nn.softmax(t * np.arange(3))),
    "dirichlet": lambda k, t: random.dirichlet(k, t * np.array([1.0, 2.0])),
    "double_sided_maxwell": lambda k, t: random.double_sided_maxwell(k, t, 1.0),
    "exponential": lambda k, t: t * random.exponential(k),
    "f": lambda k, t: random.f(k, 3 * t, 5.0),
    "gamma": lambda k, t: random.gamma(k, t),
    "generalized_normal": lambda k, t: random.generalized_normal(k, 2 * t),
    "geometric": lambda k, t: random.geometric(k, t / 2) - 1,
    "gumbel": lambda k, t: t * random.gumbel(k),
    "laplace": lambda k, t: t + random.laplace(k),
    "loggamma": lambda k, t: random.loggamma(k, 2 * t),
    "logistic": lambda k, t: t + random.logistic(k),
    "lognormal": lambda k, t: random.lognormal(k, t),
    "maxwell": lambda k, t: t * random.maxwell(k) / 2,
    "multinomial": lambda k, t: random.multinomial(k, 3.0, nn.softmax(t * np.arange(3))),
    "multivariate_normal": lambda k, t: random.multivariate_normal(k, t * np.ones(2), _spread(t)),
    "normal": lambda k, t: t * random.normal(k),
    "orthogonal": lambda k, t: t * random.orthogonal(k, 2),
    "pareto": lambda k, t: random.pareto(k, 2 * t) - 1,
    "permutation": lambda k, t: random.permutation(k, t * np.arange(3)),
    "poisson": lambda k, t: random.poisson(k, t),
    "rademacher": lambda k, t: t * random.rademacher(k),
    "randint": lambda k, t: t * random.randint(k, (), 0, 3),
    "rayleigh": lambda k, t: random.rayleigh(k, t),
    "t": lambda k, t: random.t(k, 3 * t),
    "triangular": lambda k, t: random.triangular(k, -1.0, t, 2.0),
    "truncated_normal": lambda k, t: random.truncated_normal(k, -t, 2 * t),
    "uniform": lambda k, t: random.uniform(k, minval=-t, maxval=t),
    "wald": lambda k, t: random.wald(k, t),
    "weibull_min": lambda k, t: random.weibull_min(k, 1.0, t),
}


def function_of_key(name, decides):
    def function(theta, key):
        drawn = jnp.ravel(SAMPLERS[name](key, theta))[0]
        return 1.0 * (drawn > 0.6) if decides else jnp.tanh(1.0 * drawn)

    return function

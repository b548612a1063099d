"""Sets the default method beside the truth: it is right, or warned of, or refused."""

import warnings

import jax
import numpy as np
from scipy import stats

import jaxgrad as jg
from jaxgrad import dist
from tests.fuzz import cases
from tests.helpers import KEY, one_input

RIGHT, CAUTIOUS, FROM_FORM, FROM_RUN, REFUSED, BY_JAX, ROUNDING, WRONG = (
    "right",
    "right, with a warning from the form",
    "warned of from the form",
    "warned of outside jit",
    "refused",
    "refused by JAX itself",
    "left out, as rounding decides its value",
    "WRONG",
)
N = 2**14


def _warned(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return bool(caught)


def _verdict(model, theta, truth, error):
    try:
        est = jg.estimate(model, theta, key=KEY, n=N, check=False, progress=False)
    except (jg.NonFiniteError, jg.NotApplicableError):
        return REFUSED, ""
    is_right = abs(est.grad - truth) <= 4.5 * np.hypot(est.grad_stderr, error) + 0.003
    detail = f"{est.grad:.4f} +- {est.grad_stderr:.4f} for {truth:.4f}; {est.method}"
    if _warned(lambda: jax.eval_shape(lambda t: jg.estimate(model, t, key=KEY, n=1), theta)):
        return CAUTIOUS if is_right else FROM_FORM, detail
    if is_right:
        return RIGHT, detail
    return FROM_RUN if _warned(lambda: jg.estimate(model, theta, key=KEY, n=N)) else WRONG, detail


def of_function(case, theta=0.3):
    function = cases.function_of_x(case)
    try:
        jax.jit(jax.vmap(jax.jacfwd(function))).lower(np.zeros(2, np.float32))
        truth = _by_quadrature(function, theta, np.float32)
    except Exception:
        return BY_JAX, ""
    model = one_input(lambda t: dist.Normal(), lambda t, z: function(z + t))
    verdict, detail = _verdict(model, theta, truth, 0)
    if verdict == WRONG:  # the value of `x + 1 - 1 > x` depends on the precision
        with jax.enable_x64(True):
            if abs(_by_quadrature(function, theta, np.float64) - truth) > 0.01:
                return ROUNDING, detail
    return verdict, detail


def _by_quadrature(function, theta, dtype):
    """The mean of the function times the score, by the midpoint rule."""
    z = np.linspace(-6, 6, 2**14 + 1)[:-1] + 6 / 2**14
    values = jax.jit(jax.vmap(function))((z + theta).astype(dtype))
    return (np.asarray(values, float) * z * stats.norm.pdf(z)).mean() * 12


def of_sampler(name, decides, theta=0.9, step=0.04):
    """The truth is a central difference on common keys, in plain JAX."""
    function, keys = cases.function_of_key(name, decides), jax.random.split(KEY, 2**17)
    run = jax.jit(jax.vmap(function, (None, 0)))
    samples = np.asarray(run(theta + step, keys) - run(theta - step, keys), float) / (2 * step)
    return _verdict(jg.Keyed(function), theta, samples.mean(), samples.std() / len(keys) ** 0.5)

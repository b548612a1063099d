"""A seeded sample of the sweep, which `make fuzz` runs whole."""

import inspect

import jax
import numpy as np
import pytest

from tests.fuzz import cases, programs, verdicts
from tests.helpers import slow_but

NOT_SAMPLERS = "PRNGKey clone fold_in key key_data key_dtype key_impl split wrap_key_data"


def due_verdict(case):
    """Pin a verdict by what plain JAX can do, since the cases change with JAX's functions.

    Whatever has a finite derivative must be right, so refusing or warning is no way to pass.
    """
    function, x = jax.vmap(cases.function_of_x(case)), np.linspace(-4, 4, 2**14, dtype=np.float32)
    try:
        _, slopes = jax.jit(lambda x: jax.jvp(function, (x,), (x * 0 + 1,)))(x)
    except (NotImplementedError, TypeError, ValueError):
        return verdicts.BY_JAX
    return verdicts.RIGHT if np.isfinite(slopes).all() else verdicts.REFUSED


@pytest.mark.heavy
@pytest.mark.parametrize("seed", slow_but(range(1000, 1024), 1002))
def test_a_composition_has_its_pinned_verdict(seed):
    verdict, detail = verdicts.of_function(case := cases.composition(seed))
    assert verdict == due_verdict(case), detail


@pytest.mark.slow
@pytest.mark.parametrize("name", np.random.default_rng(0).choice(list(cases.SAMPLERS), 8, False))
def test_a_sampler_has_its_pinned_verdict(name):
    verdict, detail = verdicts.of_sampler(name, decides=True)
    assert verdict == verdicts.RIGHT, detail


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(250, 270))
def test_a_whole_program_has_its_pinned_verdict(seed):
    _, verdict, detail = programs.verdict(seed)
    assert verdict == {251: programs.UNSEEN}.get(seed, programs.RIGHT), detail


def test_every_sampler_of_jax_has_a_case():
    public = {n for n, f in vars(jax.random).items() if inspect.isfunction(f) and n[0] != "_"}
    assert public - set(cases.SAMPLERS) - set(NOT_SAMPLERS.split()) == set()

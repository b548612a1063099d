"""A seeded sample of the sweep, which `make fuzz` runs whole."""

import inspect

import jax
import numpy as np
import pytest

from tests.fuzz import cases, verdicts
from tests.helpers import slow_but

NOT_SAMPLERS = "PRNGKey clone fold_in key key_data key_dtype key_impl split wrap_key_data"


@pytest.mark.parametrize("seed", slow_but(range(1000, 1024), 1001, 1002))
def test_a_composition_is_right_or_warned_of_or_refused(seed):
    verdict, detail = verdicts.of_function(cases.composition(seed))
    assert verdict != verdicts.WRONG, detail


@pytest.mark.slow
@pytest.mark.parametrize("name", np.random.default_rng(0).choice(list(cases.SAMPLERS), 8, False))
def test_a_sampler_is_right_or_warned_of_or_refused(name):
    verdict, detail = verdicts.of_sampler(name, decides=True)
    assert verdict != verdicts.WRONG, detail


def test_every_sampler_of_jax_has_a_case():
    public = {n for n, f in vars(jax.random).items() if inspect.isfunction(f) and n[0] != "_"}
    assert public - set(cases.SAMPLERS) - set(NOT_SAMPLERS.split()) == set()

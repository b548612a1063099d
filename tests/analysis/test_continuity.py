import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxgrad as jg
from benchmarks.specimens import BIASED
from jaxgrad import dist, models
from jaxgrad._analysis.continuity import is_continuous
from jaxgrad._bias.audit import Audit
from jaxgrad._model.forms import problem_of
from tests.helpers import KEY, exceedance, one_input


def proved(model, theta=0.5, method=None):
    problem = problem_of(model, theta)
    (coverage,) = (method or jg.Auto())._resolve(problem, 1)._coverage(problem)
    return is_continuous(problem, coverage.held)


@pytest.mark.parametrize(
    "fn",
    [
        lambda t, u: jnp.sort(-t * jnp.log(u))[1] ** 2,
        lambda t, u: jnp.where(u[0] < 0.3, t, jnp.abs(t - u[1]) / u[2]),
        lambda t, u: jax.nn.relu(t - u)[u.argmax()],
        lambda t, u: lax.scan(lambda w, u: (jnp.maximum(w + t - u, 0), w), 0.0, u)[1].mean(),
    ],
)
def test_kinks_and_choices_that_ignore_theta_are_proved_continuous(fn):
    assert proved(jg.Simulator(fn, 3))


@pytest.mark.parametrize(
    "fn",
    [
        lambda t, u: (t - u) / jnp.abs(t - u),
        lambda t, u: (t - u) * jnp.abs(t - u) ** -1,
        lambda t, u: jnp.exp(jnp.log(jnp.maximum(t - u, 0)) - jnp.log(jnp.abs(t - u))),
        lambda t, u: (9 * t * u).astype(int),
        lambda t, u: (t * u) % 0.1,
        lambda t, u: lax.sort((jnp.abs(t - u), u), num_keys=1)[1],
        lambda t, u: lax.stop_gradient(t) > u,
        lambda t, u: lax.cond(u[0] < 0.5, lambda: t, lambda: jnp.sign(t - u[1])),
        lambda t, u: lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + t, c[1] + 1), (u[0], 0)),
        lambda t, u: lax.scan(lambda w, u: (t * u, w > 0.2), 0.0, u)[1],
    ],
)
def test_no_way_to_make_a_jump_is_proved_continuous(fn):
    assert not proved(jg.Simulator(fn, 3))


@pytest.mark.parametrize("name", BIASED)
def test_no_biased_specimen_is_proved_continuous(name):
    assert not proved(*BIASED[name])


def test_the_laws_and_the_first_state_count_too():
    class Split(dist.Normal):
        def icdf(self, u):
            return 1.0 * (u < self.loc)

    assert not proved(one_input(Split, lambda t, x: x))
    assert not proved(one_input(lambda t: dist.Normal(jnp.floor(t)), lambda t, x: x))
    assert not proved(models.mm1().replace(init=jnp.floor))
    assert proved(exceedance(), method=jg.LR())


def test_a_proof_spares_the_search(monkeypatch):
    monkeypatch.setattr(Audit, "search", lambda *_: pytest.fail("It searched."))
    assert jg.estimate(models.mm1(horizon=3), 0.5, key=KEY, n=64).status == jg.Status.OK

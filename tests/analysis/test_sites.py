"""What is proved of a model before any run. These only trace, so they are quick."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special, stats

import jaxgrad as jg
from benchmarks.specimens import BIASED
from jaxgrad import dist, models
from jaxgrad._analysis.pivots import DERIVED, DISTANT, LOCAL, PRESUMED
from jaxgrad._analysis.plan import plan_for
from jaxgrad._analysis.sites import classify_sites
from jaxgrad._diagnostics import static_check
from jaxgrad._diagnostics.audit import Audit
from jaxgrad._forms.base import problem_of
from tests.helpers import KEY, exceedance, one_input


def proved(model, theta=0.5, method=None):
    problem = problem_of(model, theta)
    (coverage,) = (method or jg.IPA())._resolve(problem, 1)._coverage(problem)
    return static_check.is_settled(coverage)


def huber(x, width):
    return jnp.where(jnp.abs(x) < width, x**2 / 2, width * (jnp.abs(x) - width / 2))


CONTINUOUS = {
    "sort": lambda t, u: jnp.sort(-t * jnp.log(u))[1] ** 2,
    "fixed choice": lambda t, u: jnp.where(u[0] < 0.3, t, jnp.abs(t - u[1]) / u[2]),
    "fixed argmax": lambda t, u: nn.relu(t - u)[u.argmax()],
    "scan": lambda t, u: lax.scan(lambda w, u: (jnp.maximum(w + t - u, 0), w), 0.0, u)[1].mean(),
    "max by where": lambda t, u: jnp.where(u[0] > t, u[0], t),
    "difference": lambda t, u: jnp.where(t - u > 0, u, t),
    "mask": lambda t, u: (t * u > 0.2) * (t * u - 0.2),
    "two slopes": lambda t, u: jnp.where((x := t - u) >= 0, 2 * x, -9 * x),
    "power": lambda t, u: jnp.where((x := t - u) > 0, x**1.5, 0),
    "and": lambda t, u: jnp.where((u[0] < 0.3) & (t > u[1]), t - u[1], 0),
    "clip": lambda t, u: jnp.where((x := t - u) > 0.1, 0.1, jnp.where(x < -0.1, -0.1, x)),
    "huber": lambda t, u: huber(t - u, 0.3),
    "wrapped angle": lambda t, u: ((9 * t * u + np.pi) % (2 * np.pi) - np.pi) ** 2,
    "triangle wave": lambda t, u: jnp.abs(9 * t * u % 2 - 1),
    "cusp": lambda t, u: jnp.sign(t - u) * jnp.abs(t - u) ** 0.75,
    "cond": lambda t, u: lax.cond((x := t - u[0]) > 0, lambda: x, lambda: 0.0),
    "safe division": lambda t, u: 1 / jnp.where((x := t + u) == 0, 1, x),
    "test for NaN": lambda t, u: jnp.nan_to_num(t * u) + jnp.isnan(t * u) + (t * u < np.inf),
    "unused": lambda t, u: [t * u, t > u][0],
    "network": lambda t, u: nn.softmax(nn.softplus(nn.elu(t - u)) * nn.leaky_relu(t - u)),
    "special": lambda t, u: special.ndtri(t * u) + stats.norm.cdf(t - u) + special.logsumexp(t * u),
    "a law's cdf": lambda t, u: dist.Exponential(mean=t).sf(t - u) + dist.Uniform(0, t).cdf(u),
}
JUMPING = {
    "quotient": lambda t, u: (t - u) / jnp.abs(t - u),
    "power": lambda t, u: (t - u) * jnp.abs(t - u) ** -1,
    "root": lambda t, u: (t - u) / jnp.sqrt((t - u) ** 2),
    "logs": lambda t, u: jnp.exp(jnp.log(jnp.maximum(t - u, 0)) - jnp.log(jnp.abs(t - u))),
    "cast": lambda t, u: (9 * t * u).astype(int),
    "remainder": lambda t, u: (t * u) % 0.1,
    "wrapped off centre": lambda t, u: (9 * t * u % 2 - 0.9) ** 2,
    "whole periods": lambda t, u: sum(jnp.divmod(9 * t * u, 2.0)[:1]) + (9 * t * u % 2 - 1) ** 2,
    "payload": lambda t, u: lax.sort((jnp.abs(t - u), u), num_keys=1)[1],
    "stopped": lambda t, u: lax.stop_gradient(t) > u,
    "cond": lambda t, u: lax.cond(u[0] < 0.5, lambda: t, lambda: jnp.sign(t - u[1])),
    "while": lambda t, u: lax.while_loop(
        lambda c: c[0] < 1, lambda c: (c[0] + t, c[1] + 1), (u[0], 0)
    ),
    "scan": lambda t, u: lax.scan(lambda w, u: (t * u, w > 0.2), 0.0, u)[1],
    "nearly a kink": lambda t, u: jnp.where(u > t, u, t + 1e-3),
    "another entry": lambda t, u: jnp.where((x := t - u) > 0, x[::-1], 0),
    "0 over 0": lambda t, u: jnp.where((x := t - u) > 0, jnp.sin(x) / x, 0),
    "both ways": lambda t, u: ((x := t - u) > 0) * (x >= 0),
    "flat at zero": lambda t, u: jnp.maximum(t - u, 0) == 0,
    "sign bit": lambda t, u: jnp.copysign(1.0, t - u),
    "angle": lambda t, u: jnp.arctan2(t - u, -1.0),
    "a count": lambda t, u: dist.Poisson(t).icdf(u),
    "a density": lambda t, u: jnp.exp(dist.Uniform(0, t).log_prob(u)),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_kinks_and_choices_that_ignore_theta_are_proved_continuous(name):
    assert proved(jg.Simulator(CONTINUOUS[name], 3))


@pytest.mark.parametrize("name", JUMPING)
def test_no_way_to_make_a_jump_is_proved_continuous(name):
    assert not proved(jg.Simulator(JUMPING[name], 3))


@pytest.mark.slow
@pytest.mark.parametrize("name", BIASED)
def test_no_biased_specimen_is_proved_sound(name):
    assert not proved(*BIASED[name])


def test_the_laws_and_the_first_state_count_too():
    class Split(dist.Normal):
        def icdf(self, u):
            return 1.0 * (u < self.loc)

    assert not proved(one_input(Split, lambda t, x: x))
    assert not proved(one_input(lambda t: dist.Normal(jnp.floor(t)), lambda t, x: x))
    assert not proved(models.mm1().replace(init=jnp.floor))
    assert proved(exceedance(), method=jg.LR())


@pytest.mark.parametrize("model", [models.mm1(horizon=3), models.mm1_tail(horizon=3)])
def test_a_proof_spares_the_search(monkeypatch, model):
    monkeypatch.setattr(Audit, "search", lambda *_: pytest.fail("It searched."))
    assert jg.estimate(model, 0.5, key=KEY, n=64).status == jg.Status.OK


def routes(model, theta=0.5):
    """Each group's route and lag, with a presumed level counted as derived."""
    groups = plan_for(problem_of(model, theta)).groups
    return {(DERIVED if group.route == PRESUMED else group.route, group.lag) for group in groups}


def waits(t, rows):
    def serve(wait, u):
        return (wait := jnp.maximum(wait + jnp.log(u[0]), 0) - t * jnp.log(u[1])), wait > 2

    return lax.scan(serve, 0.0, rows)[1].mean()


@pytest.mark.parametrize(
    ("fn", "shape", "route"),
    [
        (lambda t, u: (jnp.cumsum(-t * jnp.log(u)) < 2).sum(), 50, DERIVED),
        (lambda t, u: jnp.exp(jnp.cumsum(t * special.ndtri(u))) < 2, 12, DERIVED),
        (waits, (5000, 2), DERIVED),
        (lambda t, u: waits(t, (u[1], u[0])), (2, 5000), DERIVED),
        (lambda t, u: lax.fori_loop(0, 9, lambda i, c: c + (u[i] < t / (1 + c)), 0.0), 9, DERIVED),
        (lambda t, u: u[0] + jnp.sin(9 * u[1]) > t, 2, DERIVED),
        (lambda t, u: np.tri(3) @ u > t, 3, DERIVED),
        (lambda t, u: u[0] * u[0] - u[0] > -t, 1, LOCAL),
        (lambda t, u: jnp.maximum(u[0], 0.5) + jnp.maximum(u[1], 0.5) > t, 2, DERIVED),
        (lambda t, u: jnp.maximum(u[0], jnp.sin(9 * u[1])) > t, 2, LOCAL),
        (lambda t, u: (t * np.arange(6) * u).sum() > 1, 6, LOCAL),
        (lambda t, u: (u[0] + u[1]) - (u[1] - u[0]) > t, 2, LOCAL),
    ],
)
def test_a_level_is_derived_only_where_one_input_always_decides(fn, shape, route):
    assert routes(jg.Simulator(fn, shape)) == {(route, 0)}


def test_a_decision_that_is_never_read_gets_no_level():
    model = jg.Simulator(lambda t, u: ((u > t)[np.array([1, 3])], (u <= t)[4]), 5)
    (group,) = plan_for(problem_of(model, 0.5)).groups
    assert group.elements.tolist() == [1, 3, 4]


@pytest.mark.parametrize("function", [nn.relu, special.ndtri, dist.Normal().icdf])
@pytest.mark.parametrize("axes", [(0, 1), (1, 0)])
def test_no_pivot_is_misplaced_by_a_vmap_that_moves_an_axis(function, axes):
    model = jg.Simulator(lambda t, u: jax.vmap(jax.vmap(function), *axes)(u) > t, (2, 2))
    for group in plan_for(problem_of(model, 0.5)).derived:
        (indices,) = group.members.values()
        assert group.elements.tolist() == np.array([0, 2, 1, 3])[indices].tolist()
    assert plan_for(problem_of(model, 0.5)).groups


def chain(step, init=0.0):
    inputs = {"a": dist.Normal(), "b": dist.Normal()}
    return jg.Chain(lambda t, state: inputs, lambda t: init, step, horizon=10)


@pytest.mark.parametrize(
    ("step", "init", "expected"),
    [
        (lambda t, y, x: (y + x["a"], y > t), 0.0, (DERIVED, 1)),
        (lambda t, y, x: (jnp.append(y[1:], x["a"]), y[0] > t), np.zeros(3), (DERIVED, 3)),
        (lambda t, y, x: (y := jnp.maximum(y + x["a"], 0), y > t), 0.0, (DERIVED, 0)),
        (lambda t, y, x: (y := jnp.maximum(y + x["a"], y + x["b"]), y > t), 0.0, (DERIVED, 0)),
        (lambda t, y, x: (y := y + x["a"], jnp.sin(y) * y > t), 0.0, (LOCAL, 0)),
        (lambda t, y, x: (y := jnp.maximum(y, x["a"]), y > t), 0.0, (DERIVED, 0)),
        (lambda t, y, x: (y := jnp.maximum(y, jnp.sin(x["a"])), y > t), 0.0, (DISTANT, 0)),
        (lambda t, y, x: (y := y + (x["b"] > 0) * x["a"], y > t), 0.0, (DISTANT, 0)),
    ],
)
def test_a_chain_knows_how_far_back_each_pivot_lies(step, init, expected):
    assert routes(chain(step, init)) == {expected}


def test_a_decision_is_placed_at_its_own_line_inside_a_function_that_was_traced_before():
    jax.make_jaxpr(jnp.floor)(np.float32(1))
    line = test_a_decision_is_placed_at_its_own_line_inside_a_function_that_was_traced_before
    model = jg.Simulator(lambda t, u: jnp.floor(t * u), ())
    (site,) = classify_sites(problem_of(model, 0.5)).verdicts
    assert str(site.location) == f"test_sites.py:{line.__code__.co_firstlineno + 3}"


def test_no_level_is_solved_for_a_draw_with_next_to_no_effect():
    def coins(t, u):
        return lax.scan(lambda _, u: (_, 2**-23 * u[1] < t - u[0]), 0, u)[1].sum()

    (group,) = plan_for(problem_of(jg.Simulator(coins, (5, 2)), 0.5)).derived
    assert group.elements.tolist() == [0, 2, 4, 6, 8]

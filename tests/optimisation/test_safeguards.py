"""The descent is right on a convex set and at any scale, and says when it has not arrived."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.projections import projection_box, projection_l2_ball, projection_simplex

import jaxgrad as jg
from jaxgrad import dist
from tests.helpers import KEY, one_input


def distance_from(target, noise=0.05):
    return one_input(
        lambda t: dist.Normal(t, noise), lambda t, x: ((x - np.array(target)) ** 2).sum()
    )


CLIFF = one_input(lambda t: dist.Normal(t, 1.0), lambda t, x: (t + 3) ** 2 / 10 + 100 * (x < 2))


@pytest.mark.parametrize("size", [{"steps": 500, "n": 16}, {"budget": 5000}], ids=str)
@pytest.mark.slow
def test_the_optimum_on_a_simplex_is_a_fixed_point(size):
    start, model = np.array([0.8, 0.1, 0.1]), distance_from([0.6, 0.5, 0.4])
    best = jg.minimize(model, start, key=KEY, projection=projection_simplex, **size)
    np.testing.assert_allclose(best.theta, np.array([1.3, 1.0, 0.7]) / 3, atol=0.01)
    assert best.status == jg.Status.OK


@pytest.mark.slow
def test_a_projection_and_bounds_meet_at_the_nearest_point_of_both():
    options = {"projection": projection_l2_ball, "bounds": (None, np.array([0.6, 9]))}
    best = jg.minimize(distance_from([4.0, 1.0]), np.zeros(2), key=KEY, steps=400, n=8, **options)
    np.testing.assert_allclose(best.theta, [0.6, 0.8], atol=0.01)


@pytest.mark.slow
def test_coordinates_that_a_projection_leaves_alone_keep_their_own_scales():
    model = jg.Simulator(lambda t, u: (jnp.log(t / np.array([2000, 0.002])) ** 2).sum(), ())
    box = lambda t: projection_box(t, 1e-5, 1e5)  # noqa: E731
    best = jg.minimize(model, np.array([100, 0.1]), key=KEY, steps=300, n=1, projection=box)
    np.testing.assert_allclose(best.theta, [2000, 0.002], rtol=0.01)


@pytest.mark.slow
def test_an_optimiser_that_turns_the_gradient_is_a_warning_under_a_projection():
    model, options = distance_from([0.6, 0.5]), {"key": KEY, "projection": projection_simplex}
    with pytest.warns(jg.BiasWarning, match="coordinate by coordinate.*optax.sgd"):
        jg.minimize(model, np.array([0.9, 0.1]), optimizer=optax.adam(0.01), steps=5, **options)


def test_steps_grow_from_zero_and_a_short_run_says_that_it_is_moving():
    far = distance_from(100.0)
    best = jg.minimize(far, 0.0, key=KEY, steps=100)
    assert (best.theta, best.status) == (pytest.approx(100, abs=1), jg.Status.OK)
    assert jg.minimize(far, 0.0, key=KEY, steps=10).status == jg.Status.MOVING


def test_a_flat_is_a_stall():
    flat = jg.Simulator(lambda t, u: jnp.maximum(t - 50, 0), ())
    assert jg.minimize(flat, 1.0, key=KEY, steps=10).status == jg.Status.STALLED


@pytest.mark.slow
def test_a_biased_gradient_ends_no_worse_than_the_start():
    assert jg.minimize(CLIFF, 4.0, key=KEY, steps=300).theta == pytest.approx(4.559, abs=0.01)
    with pytest.warns(jg.BiasWarning):
        best = jg.minimize(CLIFF, 4.0, key=KEY, steps=300, method=jg.IPA())
    assert (best.theta, best.status) == (4.0, jg.Status.STALLED)


BOWL = jg.Simulator(lambda t, u: (t[0] - 1) ** 2 + 10 * (t[1] - 0.5) ** 2 + 0 * u, ())


@pytest.mark.slow
def test_a_line_search_is_refused_a_constraint_that_binds():
    def within(total):
        options = {"optimizer": optax.lbfgs(), "steps": 50, "n": 1}
        return jg.minimize(
            BOWL, np.array([0.2, 0.2]), key=KEY, constraint=lambda t, _: t.sum() - total, **options
        )

    with pytest.raises(jg.NotApplicableError, match="line search"):
        within(1.0)
    np.testing.assert_allclose(within(5.0).theta, [1, 0.5], atol=1e-3)


@pytest.mark.slow
def test_a_warm_up_does_not_hide_a_preconditioner():
    adam = optax.adam(optax.warmup_cosine_decay_schedule(0, 0.05, 10, 100))
    simplex = optax.projections.projection_simplex
    with pytest.warns(jg.BiasWarning, match="coordinate by coordinate"):
        jg.minimize(
            BOWL, np.array([0.2, 0.8]), key=KEY, steps=100, optimizer=adam, projection=simplex
        )


def test_a_budget_takes_no_average():
    with pytest.raises(ValueError, match="average"):
        jg.minimize(BOWL, np.ones(2), key=KEY, budget=1000, average=0.5)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, assert_near, flat


def only(est, pick):
    return pick(est.grad), pick(est.grad_stderr)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "theta", "value", "slope"),
    [
        (models.mm1(horizon=10), 0.5, 0.82347516744, 2.4633988821),
        (models.mm1_tail(), 0.5, 0.10878703194, 0.82483901894),
        (models.discrete_queue("mixture"), 0.2, 0.75521384951, 2.5512911276),
        (models.discrete_queue("scaled"), 0.9, 4.8712433556, 16.671171254),
        (models.k_out_of_n(15, 20, law="weibull"), 1.0, 0.34617733058, 0.33893711687),
        (models.k_out_of_n(10, 50), 1.0, 1.6702370844, 1.6702370844),
        (
            models.inventory_level(horizon=10),
            {"s": 1.0, "q": 2.0},
            1.3999983519,
            [0.60738886504, 1],
        ),
        (
            models.inventory_level(horizon=100, erlang=3),
            {"s": 1.0, "q": 2.0},
            1.2832559478,
            [0.52523430414, 1],
        ),
        (
            models.european(),
            {"spot": 100.0, "volatility": 0.2},
            10.45058357,
            [0.63683065, 37.5240347],
        ),
    ],
)
def test_exact_values_are_the_published_ones(model, theta, value, slope, x64):
    np.testing.assert_allclose(
        flat(jax.jit(jax.value_and_grad(model.exact))(theta)), flat((value, slope)), rtol=1e-7
    )


def test_long_run_values(x64):
    assert jax.grad(models.mm1_steady_state)(0.9) == pytest.approx(100)
    assert models.mm1_steady_state(1.0) == np.inf
    assert jax.grad(models.mm1_tail_steady_state)(0.25, 1.0) == pytest.approx(0.79659309)
    slopes = jax.grad(models.inventory_cost_steady_state)({"s": 200.0, "S": 600.0})
    assert slopes == pytest.approx({"s": -0.399261, "S": 0.050370}, abs=1e-6)
    assert models.inventory_cost_steady_state({"s": 340.95, "S": 540.95}) == pytest.approx(740.9496)


@pytest.mark.parametrize("service", ["probabilities", "values", "scaled"])
@pytest.mark.slow
def test_the_other_discrete_queues(service):
    queue = models.discrete_queue(service)
    assert_grad(
        jg.estimate(queue, 0.5, key=KEY, n=10_000), jax.jit(jax.grad(queue.exact))(0.5), within=0.04
    )


@pytest.mark.slow
def test_uniform_lifetimes_have_no_likelihood_ratio():
    assert_grad(
        jg.estimate(models.k_out_of_n(law="uniform"), 1.0, key=KEY, n=4000), 7 / 9, within=0.003
    )
    for inputs in ("lifetimes", "failure"):
        with pytest.raises(jg.NotApplicableError, match="support"):
            jg.estimate(
                models.k_out_of_n(law="uniform", inputs=inputs), 1.0, key=KEY, n=10, method=jg.LR()
            )


@pytest.mark.parametrize("smoothing", ["S1", "S2", "S3L", "S3R"])
@pytest.mark.slow
def test_ipa_is_right_and_silent_on_the_races_smoothings(smoothing):
    assert_grad(
        jg.estimate(models.race(smoothing), 1.0, key=KEY, n=20_000, method=jg.IPA()),
        -0.25,
        within=0.004,
    )


@pytest.mark.parametrize("smoothing", [None, "S1", "S2", "S3"])
@pytest.mark.slow
def test_the_tail_probability(smoothing):
    assert_grad(
        jg.estimate(models.mm1_tail(smoothing=smoothing), 0.5, key=KEY, n=10_000, method=jg.DPA()),
        0.824839,
        within=0.012,
    )


@pytest.mark.parametrize(("representation", "mean"), [(1, 0), (2, 1), (3, -1)])
@pytest.mark.slow
def test_the_representation_decides_what_ipa_gives(representation, mean):
    model = models.fu_mixture(representation)
    assert_grad(
        jg.estimate(model, 0.3, key=KEY, n=10_000, method=jg.IPA(), check=False), mean, within=0.01
    )
    assert_grad(jg.estimate(model, 0.3, key=KEY, n=10_000, check=False), 1, within=0.01)


@pytest.mark.parametrize(
    ("erlang", "horizon", "spa", "mean", "variance"),
    [
        (1, 10, "finite", 0.60738886504, 0.15048),
        (1, 10, "steady", 0.58205579884, 0.010963),
        (1, 100, "steady", 0.55807523187, 0.00096060),
        (2, 10, "finite", 0.57539875859, 0.15490),
    ],
)
@pytest.mark.slow
def test_fus_explicit_inventory_estimators(erlang, horizon, spa, mean, variance):
    model, n = models.inventory_level(horizon=horizon, erlang=erlang, spa=spa), 20_000
    est = jg.estimate(model, model.theta, key=KEY, n=n, method=jg.IPA(), check=False)
    assert_grad(est, {"q": mean, "s": 1}, within=0.003, truth_error=7e-5)
    assert est.grad_stderr["q"] ** 2 * n == pytest.approx(variance, rel=0.06)


@pytest.mark.heavy
@pytest.mark.slow
def test_inventory_with_a_lead_time_another_demand_and_a_service_level():
    """There is no closed form, so differences are the judge."""
    stock = models.inventory_cost(
        demand=lambda theta: dist.LogNormal(4.5, 0.5), lead_time=2, service_level=True, horizon=50
    )
    theta = {"s": 300.0, "S": 500.0}
    auto, differences = (
        jg.estimate(stock, theta, key=KEY, n=40_000, method=m) for m in (jg.Auto(), jg.FDC(3.0))
    )
    for output, within in [("cost", 0.01), ("service", 2e-5)]:
        assert_near(
            *only(auto, lambda g, o=output: g[o]),
            differences.grad[output],
            within=within,
            truth_error=flat(differences.grad_stderr[output]),
        )


@pytest.mark.slow
def test_the_service_level_has_its_exact_gradient():
    stock = models.inventory_cost(service_level=True, horizon=20)
    truth = jax.jit(jax.jacfwd(stock.exact))(stock.theta)["service"]
    assert_near(
        *only(jg.estimate(stock, stock.theta, key=KEY, n=4000), lambda g: g["service"]),
        truth,
        within=3e-5,
    )


@pytest.mark.parametrize(
    ("path", "slope", "variance"),
    [("longest", 0.19394394951, 0.022326), ("shortest", 0.15203674621, 0.028589)],
)
@pytest.mark.slow
def test_fus_network_by_jump_terms_conditioning_and_push_out(path, slope, variance):
    n, results = 40_000, []
    for smoothing, method in [(None, jg.Auto()), ("conditioning", jg.IPA()), ("push-out", jg.LR())]:
        model = models.deadline_risk(path=path, smoothing=smoothing)
        results.append(est := jg.estimate(model, model.theta, key=KEY, n=n, method=method))
        assert_near(*only(est, lambda g: g["means"][0]), slope, within=0.004)
        assert_near(
            *only(est, lambda g: g["deadline"]),
            results[0].grad["deadline"],
            within=0.004,
            truth_error=results[0].grad_stderr["deadline"],
        )
    assert results[0].grad_stderr["means"][0] ** 2 * n == pytest.approx(variance, rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(("path", "pick"), [("longest", max), ("shortest", min)])
def test_a_path_is_the_best_of_all_paths_whatever_the_order_of_the_arcs(path, pick):
    edges = [("c", "z"), ("a", "b"), ("b", "c"), ("x", "c"), ("b", "y"), ("a", "c")]
    paths, model = [[1, 2, 0], [3, 0], [1, 4], [5, 0]], models.activity_network(edges, path=path)
    u = np.random.default_rng(0).random((50, 6))
    expected = [pick(x[arcs].sum() for arcs in paths) for x in -np.log1p(-u)]
    np.testing.assert_allclose(jax.vmap(model, (None, 0))(np.ones(6), u), expected, rtol=1e-5)


@pytest.mark.slow
def test_criticality_agrees_with_its_likelihood_ratio():
    model = models.criticality()
    auto, lr = (
        jg.estimate(model, model.theta, key=KEY, n=20_000, method=m, check=False)
        for m in (jg.Auto(), jg.LR())
    )
    assert_grad(auto, lr.grad, within=0.004, truth_error=flat(lr.grad_stderr))


def test_a_cycle_is_shown():
    with pytest.raises(ValueError, match=r"cycle, (a -> b -> a|b -> a -> b)"):
        models.activity_network([("s", "a"), ("a", "b"), ("b", "a")])


def test_a_ctmc_that_is_absorbed():
    """Two machines fail at rate theta, and are repaired at rate 2, until both are down."""

    def transitions(theta, down):
        return jnp.array([(2 - down) * theta, 2.0 * (down == 1)]), jnp.array([down + 1, down - 1])

    lifetime = models.ctmc(transitions, lambda theta, down: 1.0, 0, horizon=80)
    est = jg.estimate(lifetime, 1.0, key=KEY, n=4000)
    assert_near(est.value, est.value_stderr, 2.5, within=0.05)  # (3 theta + 2) / (2 theta^2)
    assert_grad(est, -3.5, within=0.1)


@pytest.mark.heavy
@pytest.mark.slow
def test_a_jackson_network_with_routing_probabilities_at_zero():
    theta = {"routing": np.array([[0.0, 0.6], [0.2, 0.0]]), "service": np.array([3.0, 2.5])}
    est = jg.steady_state(models.jackson(), theta, key=KEY, budget=10**6)
    assert_grad(est, jax.grad(models.jackson_steady_state)(theta), within=0.08)


@pytest.mark.heavy
@pytest.mark.slow
def test_the_replacement_policy():
    model = models.replacement()
    for theta, slopes, errors in [
        ((0.65, 0.17), (5.49, 0.11), (0.06, 0.03)),
        ((0.85, 0.58), (0.90, 15.11), (0.08, 0.10)),
        ((1.1, 0.3), (1.82, 6.21), (0.01, 0.04)),
    ]:
        est = jg.estimate(
            model, np.array(theta), key=KEY, n=20_000, method=jg.Auto(slots=8), check=False
        )
        assert_grad(est, slopes, within=0.4, truth_error=np.array(errors))

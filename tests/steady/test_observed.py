import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, one_input

QUEUE, STEPS = models.mm1(), 50_003
GAPS, SERVICES = np.random.default_rng(0).exponential([[1.0], [0.5]], (2, STEPS))


def test_one_log_gives_the_ipa_of_that_very_path():
    time = slope = 0.0
    totals = np.zeros(2)
    for gap, service in zip(GAPS, SERVICES, strict=True):
        time, slope = max(time - gap, 0) + service, slope * (time > gap) + service / 0.5
        totals += time, slope
    est = jg.estimate_from_data(QUEUE, 0.5, pd.DataFrame({"gap": GAPS, "service": SERVICES}))
    np.testing.assert_allclose([est.value, est.grad], totals / STEPS, rtol=1e-4)
    assert_grad(est, 4, within=0.15)


def test_several_logs_with_one_input_simulated():
    logs = {"service": SERVICES[:50_000].reshape(-1, 10)}
    assert_grad(
        jg.estimate_from_data(QUEUE, 0.5, logs, key=KEY, method=jg.LR()), 2.4633989, within=0.1
    )
    with pytest.raises(ValueError, match=r"lacks the inputs \['gap'\]"):
        jg.estimate_from_data(QUEUE, 0.5, logs)


def test_rows_of_a_discrete_input():
    model = one_input(lambda p: dist.Discrete([5.0, 1.0], [p, 1 - p]))
    est = jg.estimate_from_data(model, 0.3, {"x": [5, 1, 1, 1]})
    assert (est.value, est.grad) == (2, pytest.approx(4))
    with pytest.raises(ValueError, match=r"data\['x'\]\[2\] is 2, outside the support"):
        jg.estimate_from_data(model, 0.3, {"x": [5, 1, 2, 1]})


def spoilt(position, value):
    return np.where(np.arange(100) == position, value, SERVICES[:100])


@pytest.mark.parametrize(
    ("service", "message"),
    [
        (spoilt(17, np.nan), r"data\['service'\]\[17\] is nan"),
        (spoilt(42, -1), r"data\['service'\]\[42\] is -1, outside the support"),
        (spoilt(5, 1e4), r"data\['service'\]\[5\] is 10000, too far into the tail"),
        (SERVICES[:99], r"data\['service'\] ends at position \[99\], and data\['gap'\] at \[100\]"),
        (["a"] * 100, "array of numbers"),
        (np.ones((2, 2, 25)), r"needs a row of shape \(\)"),
    ],
)
def test_a_bad_log_is_reported_with_the_position(service, message):
    with pytest.raises(ValueError, match=message):
        jg.estimate_from_data(QUEUE, 0.5, {"gap": GAPS[:100], "service": service})

"""Draws methods.png, the README's picture."""

from pathlib import Path

import jax
from matplotlib import pyplot

import jaxgrad as jg
from jaxgrad import models, plot

stock = models.inventory_cost(horizon=200)
methods = [jg.Auto(), jg.SPA(), jg.FDC(), jg.SPSA(), jg.IPA()]
table = jg.compare(stock, stock.theta, key=jax.random.key(0), n=2000, methods=methods)
plot.methods(table, quantity="grad['s']").set_title("An (s, S) inventory, from 2,000 runs")
pyplot.savefig(Path(__file__).with_suffix(".png"), dpi=110)

"""Ready-made simulators, written on the public interface alone. Copy one to start your own."""

from jaxgrad.models._ctmc import ctmc, jackson, jackson_steady_state
from jaxgrad.models._discrete_queue import discrete_queue
from jaxgrad.models._inventory import base_stock, inventory_cost, inventory_cost_steady_state
from jaxgrad.models._inventory_level import inventory_level
from jaxgrad.models._k_out_of_n import k_out_of_n
from jaxgrad.models._mixtures import fu_hu, fu_mixture
from jaxgrad.models._multiclass import multiclass_network
from jaxgrad.models._network import activity_network, criticality, deadline_risk
from jaxgrad.models._options import asian, barrier, bermudan, digital, european
from jaxgrad.models._queue import gg1, mm1, mm1_steady_state
from jaxgrad.models._queue_tail import mm1_tail, mm1_tail_steady_state
from jaxgrad.models._queueing import mean_waits, queueing_network
from jaxgrad.models._queueing_parts import Source, Station
from jaxgrad.models._race import race
from jaxgrad.models._reactions import reaction_network
from jaxgrad.models._replacement import replacement
from jaxgrad.models._stations import (
    multi_server,
    multi_server_steady_state,
    tandem,
    tandem_steady_state,
)

__all__ = [
    "Source",
    "Station",
    "activity_network",
    "asian",
    "barrier",
    "base_stock",
    "bermudan",
    "criticality",
    "ctmc",
    "deadline_risk",
    "digital",
    "discrete_queue",
    "european",
    "fu_hu",
    "fu_mixture",
    "gg1",
    "inventory_cost",
    "inventory_cost_steady_state",
    "inventory_level",
    "jackson",
    "jackson_steady_state",
    "k_out_of_n",
    "mean_waits",
    "mm1",
    "mm1_steady_state",
    "mm1_tail",
    "mm1_tail_steady_state",
    "multi_server",
    "multi_server_steady_state",
    "multiclass_network",
    "queueing_network",
    "race",
    "reaction_network",
    "replacement",
    "tandem",
    "tandem_steady_state",
]

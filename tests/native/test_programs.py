import pytest

from tests.helpers import slow_but
from tests.native import programs


@pytest.mark.parametrize("seed", slow_but(range(24), *range(6)))
def test_a_random_program_gives_what_xla_gives_at_any_width(seed):
    programs.check(seed, widths=(None, 1, 4))

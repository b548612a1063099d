import pytest

from tests.native import programs


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_a_random_program_gives_what_xla_gives_at_any_width(seed):
    programs.check(seed, widths=(None, 1, 4))

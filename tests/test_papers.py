import pytest

from papers.__main__ import PAPERS, page


@pytest.mark.parametrize("paper", PAPERS, ids=lambda paper: paper.__name__)
@pytest.mark.slow
def test_the_reduced_tables_match_the_recomputed_figures(paper, x64):
    cells = list(paper.cells(quick=True))
    assert len(cells) >= 10
    assert [cell for cell in cells if not cell.agrees] == []
    assert [cell for cell in cells if cell.error > 0.25 * abs(cell.recomputed) + 1e-9] == []
    assert "differs" in page([cells[0]._replace(ours=cells[0].ours + 9 * cells[0].error + 1)])

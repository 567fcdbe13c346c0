import pytest


@pytest.fixture
def widths(monkeypatch):
    """The number of columns that each CVXPY model has once it is folded."""
    from grabp_dist._plugins.folding.chain import Folded

    seen, fold = [], Folded.of

    def recorded(*arguments, **keywords):
        folded = fold(*arguments, **keywords)
        seen.append(len(folded.sums.cost))
        return folded

    monkeypatch.setattr(Folded, "of", recorded)
    return seen

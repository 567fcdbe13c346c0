"""Small sums as one call takes them, with a variable for each term that is limited or curved."""

import numpy as np
from scipy import sparse

from grabp_dist._plugins.one_call import Answer
from grabp_dist._plugins.terms import Prices, Sums


class WrittenOut:
    """A limited term's variable is its residual's positive part, from which the other follows.

    A curved term's is the part of its residual that is paid for as a square.
    """

    def __init__(self, given: Sums) -> None:
        m, limits, (above, below, compliance) = len(given.level), given.prices.limits, given.prices
        limited, curved = np.flatnonzero(given.prices.is_limited), np.flatnonzero(compliance)
        self._given, self._limited, owners = given, limited, np.append(limited, curved)
        A, more = sparse.csr_array(given.A), len(owners)
        own = sparse.csr_array((-np.ones(more), (owners, np.arange(more))), (m, more))
        linear = np.vstack([given.cost, given.limits]) - below[:, limited] @ given.A[limited]
        widths = np.pad((above + below)[:, limited], [(0, 0), (0, len(curved))])
        blocks = [[A, own], [linear[1:], widths[1:]], [None, -sparse.eye_array(len(limited), more)]]
        ceilings = given.ceilings - below[1:, limited] @ given.level[limited]
        prices = Prices(above[:1].copy(), below[:1].copy(), np.zeros(m))
        prices.above[0, limited], prices.below[0, limited] = np.inf, 0
        curvature = sparse.diags_array(np.append(np.zeros(len(limited)), 1 / compliance[curved]))
        self.sums = Sums.without_limits(
            sparse.block_diag([given.Q, curvature], "csc"),
            np.append(linear[0], widths[0]),
            sparse.block_array(blocks, format="csr"),
            np.concatenate([given.level, ceilings, np.zeros(len(limited))]),
            Prices.joined(prices, Prices.hard(0, limits + len(limited))),
        )
        self.sums.Q.eliminate_zeros()

    def answer(self, found: Answer) -> Answer:
        (m, n), prices = self._given.A.shape, self._given.prices
        if (duals := found.duals) is not None:
            duals = duals[: m + prices.limits]
            multipliers = np.append(found.result.success, duals[m:])
            duals[self._limited] -= multipliers @ prices.below[:, self._limited]
        return Answer(found.result, found.x[:n], duals)

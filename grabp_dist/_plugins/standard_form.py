"""A linear or quadratic programme in standard form: folded, solved, and unfolded again."""

from collections.abc import Mapping
from typing import Any

from grabp_dist._api.running import options_and_place
from grabp_dist._core import clock
from grabp_dist._plugins.folding.chain import Folded, StandardForm
from grabp_dist._plugins.one_call import Answer, solve_at_once
from grabp_dist._plugins.reuse import LastModel
from grabp_dist._plugins.sums.method import solve_sums


def solve_standard_form(
    form: StandardForm, options: Mapping[str, Any], last: LastModel | None
) -> Answer:
    started, limits = clock.now(), options_and_place(options)[0].checked()[1]
    # A checkpoint belongs to one call, and mixed sums may take several.
    folded = Folded.of(form, may_mix=not limits.save)
    if folded.sums.is_mixed:
        result, x, duals = solve_sums(folded.sums, options, started + limits.seconds)
    else:
        result, x, duals = solve_at_once(folded.sums, options, last)
    duals = None if duals is None else folded.dual(duals, with_cost=result.success)
    return Answer(result, folded.primal(x), duals)

"""The short names of the methods."""

from grabp_dist._core.arguments import one_of
from grabp_dist._methods.default import WorkingSet
from grabp_dist._methods.paper.baselines import GSKM, PASKM, RP, SKM
from grabp_dist._methods.paper.grabp import GRABP
from grabp_dist._methods.run import Method

METHODS: dict[str, Method] = {
    "auto": WorkingSet(),
    "grabp-a": GRABP("adaptive"),
    "grabp-c": GRABP("constant"),
    "rp": RP(),
    "skm": SKM(),
    "gskm": GSKM(),
    "paskm": PASKM(),
}


def method_from(method: object) -> Method:
    if isinstance(method, Method):
        return method
    return METHODS[one_of("method, unless a method object,", method, METHODS)]

"""A dense dual active-set method, for linear and quadratic costs and for soft sides."""

"""The tuned constants of the default method. None of them decides whether a verdict is true.

A pair is for steps with a factor of the normal matrix, and without one.
"""

# The working set.

FEWEST_ROWS = 1000  # a smaller sample saves nothing, for the interpreter's share is then most
ROWS_PER_COLUMN = 20  # at first. With half as many, rounds are too many.
SHORT_ROWS_PER_COLUMN = 12  # a pass over short rows costs less than a larger sample would
SOFT_ROWS_PER_COLUMN = 30  # a sampled penalty's curvature is then right to about a fifth
AMPLE_ROWS_PER_COLUMN = 120  # so many that the first scan often finds nothing
USUAL_ROUNDS = 6  # all rows are taken at once if that costs less than so many rounds on a sample
GROWTH = 4  # after a setback. The rounds before the last then cost a third of it in all.
LOADING = 200  # a round on one row in so many costs about what loading all of them does
ROUGHNESS = 1e-3  # of an optimum, while the next scan is bound to move it by more
MOST_SETBACKS = 40  # once the set cannot grow. Each draws a new sample, which may be luckier.
# A run that is cut short measures its iterates for so much work, and this share of all before.
LAST_LOOK = (5e9, 0.03)

# Leaving its rows with those who hold their chunks.

MOST_GATHERED_BYTES = 2**27  # a product with more takes 10 ms, beside which an exchange is short
LEAST_SPREAD_ENTRIES = 48  # in a row. A step sends about as many numbers for each.
FACTORS = 2  # times n^3, the work of the normal matrix from which the rows' share is most of a step
ROWS_PER_TRIANGLE = 512  # with fewer, clearing and adding it would cost over a tenth more

# Iteration on all rows, in passes.

MOMENTUM_PASSES = (300, 30_000)  # if a working set saves little; and if it does not even fit
FEWEST_MOMENTUM_PASSES = 120  # it seldom needs far fewer, so a cheaper finish is begun at once
USUAL_ITERATIONS = 12  # of a round of that finish

# The path.

FIRST_PRODUCT = {"linear": 10, "nearest": 300, "soft": 2}  # times what would balance the cost
CAUTION = 1e3  # times that, on a second try: too small a start jams, and too large is only slow
TO_THE_BOUNDARY = 0.99
OVERSHOOT = 2  # among a million pairs one always blocks early. It is held back, and the rest go on.
MOST_CORRECTIONS = 3  # Gondzio's; more seldom lengthen a step
MOST_ITERATIONS, MOST_IDLE_ITERATIONS = 400, 12
GAIN = 0.8  # of the gap or the residuals. Even a path so slow is quicker than starting anew.
RADIUS = 10  # in usual slacks: how far z strays where the objective does not care. Likewise y.
DEPTH = 10  # the same, for how far inside a point is sought
FAR = 100  # the same, for a step so long that it may be a ray

# The Newton system.

NEWTON_ACCURACY = (1e-3, 3e-2)  # the next step mends what is left
SHORT_STEP, MOST_CARE = 0.3, 30  # shorter steps show that it does not, and cut the error so much
DUAL_REGULARISATION = (1e-11, 1e-3)  # for a nearest point; it bounds the condition number
BESIDE_CURVATURE = (1e-6, 1e-9)  # likewise with Q or squares: for equations, and other hard sides
GRADIENT_NOISE = 2e-12  # of |y|: the rounding errors of many tied rows add up, and do not cancel
SINGLE_PRECISION = 1e-4  # below this relative gap, a float32 factor hides the dual residual

# Constraint reduction.

SIDES_PER_COLUMN = (4, 2.5)  # that take part at first, at least. Fewer take more iterations.
JOINING = 0.15  # a share of those, at most, at each step. More would upset the dual residual.
FEWEST_KEPT = 0.35  # likewise
# These pairs are for mostly hard sides, and for mostly soft ones, which leave in crowds.
NEGLIGIBLE = (0.01, 0.1)  # of a usual weight, and as a leverage: a side with less of both leaves
MOST_KEPT = (0.9, 0.5)  # if more would stay, a new copy of the rows does not pay

# Redundant rows.

FEWEST_RAYS = 128  # in a round. With fewer, reading the rows is most of the work of shooting them.
SIDES_PER_BOX_SIDE = 10  # that must be open for a tighter box to pay, for each takes an LP
SIFTING_WORK = 2e9  # multiplications of a chunk's LPs in a round: some tenths of a second
SIFTING_WORK_PER_BYTE = 50  # and at least several times what loading it takes

# The simplex method, as shares and multiples of an interior-point iteration.

SIMPLEX_ITERATIONS = 18  # for short rows: if it needs more, the other method is quicker
FEW_COLUMNS = 40  # up to which even a dense basis is cheap
LP_ITERATIONS = (30, 900)  # for an LP model, dense and sparse: it mostly wins on the second

# The geometry of a specimen of rows, and the coordinates that it suggests.

SPECIMEN_ROWS, SPECIMEN_ROWS_PER_COLUMN = 100, 2  # random rows then lose under a digit of condition
MOST_FACTORED_COLUMNS = (3000, 300)  # dense and sparse; beyond, a factor would rival the solve
MOST_COLUMNS_IF_WIDE = 100  # with few rows most columns are dependent, and each takes a product
MOST_DENSE_SUSPECTS, LSMR_STEPS = 50, 30  # without a factor. Dummies need only a few steps.
INDEPENDENT = 1e-2  # of a column's length, outside the span of the others
WEAK = 2e-4  # the same, where the tests of single columns lose half their digits
VERY_WEAK = 1e-5  # the same, where a solve in the user's basis is not worth trying
FAR_FROM_PLAIN = 1e4  # times the problem's own sizes, for tolerances in the user's origin and units
DROWNED = 0.1  # of a typical slack: with larger rounding errors in A x there is no verdict
MOST_ATTEMPTS = 5  # in ever better coordinates
COARSER = 64  # times the unit, after an attempt in which the rows seemed not to meet
MARGINS = (1.5, 4.0)  # rounding errors of a.x by which hard sides are moved, in turn

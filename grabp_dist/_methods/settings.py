"""The tuned constants of the default method. None of them decides whether a verdict is true.

A pair is for steps with a factor of the normal matrix, and without one.
"""

# The size of the working set.

FEWEST_ROWS = 1000  # A smaller sample saves nothing, for the interpreter's share is then most.
ROWS_PER_COLUMN = 20  # With half as many at first, the rounds are too many.
SHORT_ROWS_PER_COLUMN = 12  # A pass over short rows costs less than a larger sample would.
SHORT_ROW_BYTES = 120  # Ten entries take so many.
MANY_COLUMNS = 50  # With more, no sample spares an optimum its later rounds, and half will do.
SOFT_ROWS_PER_COLUMN = 30  # A sampled loss's curvature is then right to about a fifth.
AMPLE_ROWS_PER_COLUMN = 120  # With so many, the first scan often finds nothing.
AMPLE_SHARE, DUAL_SHARE = 1 / 25, 1 / 10  # A larger share of A costs more than it spares.
CURVATURE_ROWS_PER_COLUMN, CURVATURE_SHARE = 150, 1 / 40  # Squares need no more, of a large A.
FEWEST_ROWS_PER_COLUMN = 4  # With fewer, a subproblem's solution tells little about the other rows.
NEARLY_ALL = (1.5, 3)  # All rows are taken if they are only so many times a first or a later size.
OFFERED_SHARE = 1 / 4  # Three kinds of offers then leave room for the rows that are kept.
MOST_COLUMNS = 20_000  # With more, a subproblem costs about as much as all rows would.
VECTOR_BYTES = 200  # The driver needs so many for a row, beside its coefficients.
SMALL_BYTES = 2**23  # A pass over so few takes less time than the interpreter needs for a round.
CHEAP_BYTES = 2**26  # A copy of this size is not worth asking how much memory is free.
CHEAP_TO_OFFER_BYTES = 2**28  # Of a smaller A, a chunk may offer all the rows that are wanted.
STREAMED_SAMPLE_CHUNKS = 8  # Fewer would be a poor sample of sorted rows.
USUAL_ROUNDS = 6  # All rows are taken at once if that costs less than so many rounds on a sample.
GAIN_PER_ROUND = 2  # A round that cuts its error by less is a setback.
RESCALING = 1.5  # With so many times the rows, the columns' scale is measured again.
GROWTH = 3  # After a setback. The rounds before the last then cost half of it in all.
MOST_FREE_GROWTH = 8  # The estimate of what a solver can afford is good for about this range.
LOADING = 200  # A round on one row in so many costs about what loading all of them does.
FEW_BROKEN = 4  # One scan can offer every broken soft row, if they are this part of the set.

# What one call of a `Model` leaves to the next.

# With fewer rows a small change already needs a second scan, and more only slow the first round.
FEWEST_CARRIED_ROWS, CARRIED_ROWS_PER_COLUMN = 200, 20
MOST_CARRIED_ROWS_PER_COLUMN = 400  # More would cost a round more than a second scan does.
# Their number changes so after a call of one round, and of more. So about one call in ten has more.
CARRIED_CHANGES = (0.95, 1.5)
CARRIED_DEPTH = 0.2  # A scan looks as deep as this share of its quota lies among them.
CARRIED_SLACK = 2  # They are chosen anew only once there are so many times as many.
ALIKE = 0.8  # With a smaller cosine between two costs, their optima share few rows.
SUFFICING_SHARE = 0.8  # If the old rows held less of the next basis, a sample does better.
PROMISING_SHARE = 0.25  # If they held even less, then more of them would not help either.
# Sides have moved far if a typical slack has grown so much, or this share of the rows is broken.
SLACK_GROWTH, BROKEN_SHARE = 1.5, 0.05
SPECIMEN_GROWTH = 1.25  # After so many times the rows, an old specimen may not be typical.
STEADY_GAIN = 2  # x is taken to go on as it has, if that would have cut the last error so much.
ROWS_PER_CROSSED = 20  # A sample of so many, for each row that x crosses, mostly has all of those.
LARGEST_FIRST_SAMPLE = 1 / 8  # A larger share of the rows costs more than a second model does.
GROUP_SHARE = 0.5  # Chunks that stream need little memory, so cases may have this share of it.

# The rounds.

# A scan looks as deep as this many times its quota would lie, and so many held rows further.
DEPTH_MARGIN, DEPTH_ROWS = 2, 10
PARTIAL_SCAN_SHARE = 1 / 4  # A scan of more of the chunks might as well measure x on all.
FIRST_KEPT_SHARE = 1 / 4  # Without an objective so much of the set stays, and then twice as much.
EQUATIONS_SHARE = 1 / 4  # Equations always bind, but must leave most of a sample to the others.
INEXACT_TOL = 1e-3  # An optimum needs no more, while the next scan is bound to move it further.
TIGHT = 1e-9  # A row within this share of x's size lies on it, as far as a solver can tell.
VERDICT_MARGIN = 0.5  # At this share of tol, `check` agrees whatever the order of its sums.
MOST_IDLE_ROUNDS = 200  # In a cramped working set, the violation may take so long to fall.
SETBACK_ROUNDS = 5  # A model's setback counts for so many, as only a luckier sample can mend it.
MOST_FAILURES = 3  # More rows seldom help a solver that has failed so often.
MOST_TIGHTENINGS = 3  # Each takes two digits from tol, and soon reaches rounding error.
ADVISED_TOLS = (1e-8, 1e-5, 1e-3, 1e-2)  # A stall names the first at which its x would pass.
# A run that is cut short measures its iterates for so much work, and this share of all before.
LAST_LOOK = (5e9, 0.03)
WORK_PER_KEPT_ENTRY = 1000  # This keeps the memory of those iterates small.

# A sampled loss. A pair is for a sum, and for squares.

STEP_CONTRACTION = 0.03  # One step is usually this share of the last.
LEAST_NEARNESS = (1e-2, 1e-6)  # A path that starts nearer to the kinks of a sum jams.
RETREAT = (0.02, 0.5)  # The secant's share of a bad step is trusted within this range.
FLATTENING = 2.0**-20  # So little of Q is nearly its tangent, and still bounds the subproblem.
# A sum is solved on so many rows nearest to a guess. With fewer, its optimum often crosses others.
FEWEST_NEAREST_ROWS, NEAREST_ROWS_PER_COLUMN = 120, 8
NARROWING = 3  # From one width's optimum, a step or two reach that of a width so much smaller.
CURVED_ROWS = 60  # So many for each column tell the curvature well enough for Newton's method.
MOST_FAILED_NARROWINGS = 2  # Ties and hard rows that bind will be there in later rounds too.

# Greedy deletion, for `count`.

DELETION_WORK = 1.5e11  # This is some seconds, for all rounds together.
FEWEST_DELETIONS = 12  # With fewer batches, the count is clearly worse.
MOST_IDLE_DELETIONS = 30  # If the cutoff has not fallen in so many rounds, it never will.
DELETION_RETURNS = (0.8, 0.6, 0.4, 0.2, 0.0, 0.5)  # It goes back to these shares of the descent.
LEAST_DELETION_WORK = 1e9  # A round counts for so much, as single rows do no better than batches.
FIRST_DESCENT_SHARE = 1 / 4  # If a round has cost more of that work, no return is affordable.
LARGEST_BATCH = 0.5  # A round that gives up a larger share of the broken sides cannot choose.
LONGEST_DELETION_STEP = 1.0  # Beyond so many usual slacks, a sample tells little of the other rows.
CUTOFF_MARGIN = 1e-6  # Rounding must not move the side that sets a cutoff across it.
SCAN_WORK_PER_BYTE = 5  # It is measured.

# Repeated soft rows.

FEWEST_TO_MERGE = 20_000  # With fewer rows, the search would cost about what it could save.
REPEATS_SAMPLE, TELLING_REPEATS = 3000, 8  # So many show that a few hundred thousand rows differ.
MOST_DISTINCT = 0.8  # If a larger share of the rows differ, a merged copy does not pay.

# Leaving its rows with those who hold their chunks.

MOST_GATHERED_BYTES = 2**27  # A product with more takes 10 ms, beside which an exchange is short.
# A step sends about so many numbers for each row, so shorter ones are copied.
LEAST_SPREAD_ENTRIES = 48
FACTORS = 2  # The rows' share is most of a step once the normal matrix costs so many times n^3.
ROWS_PER_TRIANGLE = 512  # With fewer, clearing and adding a triangle would cost over a tenth more.

# GRABP on the working set.

# The first takes the fewest steps from afar. Later rounds take one step, and land further inside.
GRABP_RELAXATIONS = (1.75, 1.95)
MOST_GRABP_ROUNDS = 4  # If it needs more, the region is thin, and a central point does better.
LEAST_GRABP_PATIENCE = 4  # So many steps cost about what measuring the columns does.
# The other solvers cost about n passes, so it may take longer for a cut where n is large.
GRABP_CUT, GRABP_PATIENCE, GRABP_COLUMNS_PER_STEP = 10.0, (12, 100), 20
SPARSE_GRABP_PACE = (7, 2.0)  # So many steps must make this cut, for the other solvers are cheap.
CENTRING_STEPS, CENTRING_SHARE = 4, 0.1  # More steps, or more rows, spare no further violations.

# Iteration on all rows, in passes.

MOMENTUM_PASSES = (300, 30_000)  # The second is for a working set that does not even fit.
FEWEST_MOMENTUM_PASSES = 120  # It seldom needs far fewer, so a cheaper solver is begun at once.
USUAL_ITERATIONS = 12  # The interior-point method takes about so many in a round.
HALF_SPACES, MOMENTUM_RELAXATION = 5, 1.5  # More memory, or longer steps, gained nothing.
PASSES_BEFORE_SCALING = 12  # An easy system is solved sooner than its columns are measured.
LEAST_PASS = 0.1  # An iteration costs so much, however many rows it skips.
SMALL_CONFLICT_QUOTAS = (256, 4096)  # So few rows are solved in the time of some passes.
SMALL_CONFLICT_SHARE = 1 / 8  # With more of the working set, that might as well be solved.
LARGE_SHARE = 1 / 4  # A working set with more of all rows saves too little to come first.
GROWTH_AFTER_MOMENTUM = 1.5  # Where those steps fail the region is thin, and needs more rows.

# The dense dual method.

MOST_DUAL_COLUMNS = 400  # With more, its square matrices leave the cache.
DUAL_STEPS_PER_COLUMN = (3, 12)  # It takes the second from a cold start that no bounds hold.
# In a round it may have the work of so many interior-point iterations: about one solve's, and more
# if it starts from the bounds, for it then does without a large sample. Its later rounds are warm.
DUAL_ITERATIONS = (20, 50)
DUAL_ITERATIONS_ONCE = 6  # With no warm round to come, a lost try must cost less.
DUAL_WORK_PER_POLL = 1e9  # Limits are then heard some thirty times a second.
DUAL_WORK_PER_CALL = 1e6  # This is the interpreter's share.
BOX_WIDENING, MOST_BOX_WIDENINGS = 100, 5  # Beyond 1e12 typical slacks, x has lost its digits.
FIRST_PRICED_PER_COLUMN = 60  # After a sample of so many rows, few of the others are broken.
SHORTLIST = 4  # With so many sides for each column, pricing costs about as much as a pivot.
STEPS_PER_BROKEN_ROW = 10  # Such a row changes sides several times, and is priced in full.
# Harris's tolerance for each start. The first is the most stable, and later ones clean up after it.
DUAL_OVERSHOOTS = (1e-10, 1e-12, 1e-14, 1e-14, 1e-14, 1e-14)

# The path.

# The first complementarity product is so many times what would balance the cost.
FIRST_PRODUCT = {"linear": 10, "nearest": 300, "soft": 2}
# A second try starts so much higher, as too small a start jams and a large one is only slow.
CAUTION = 1e3
TO_THE_BOUNDARY = 0.99  # A full step would leave a slack or a weight at zero.
OVERSHOOT = 2  # Among a million pairs one always blocks early. It is held back while others go on.
NEAR_THE_END = 1e-3  # With so little of the residuals left, overshooting may go in circles.
MOST_CORRECTIONS = 3  # More of Gondzio's corrections seldom lengthen a step.
MOST_ITERATIONS, MOST_IDLE_ITERATIONS = 400, 12  # A path that needs more has jammed.
GAIN = 0.8  # A path that cuts its gap or residuals only so much still beats starting anew.
RADIUS = 10  # Where the objective does not care, z strays by so many usual slacks. Likewise y.
DEPTH = 10  # A point is sought so many usual slacks inside.
STEPS_INSIDE = 2  # A point well inside also meets most of the rows that are not held.
MOST_FAILED_PROOFS = 4  # After these, a sharper factor is the better hope.
FAR = 100  # A step of so many usual slacks may be a ray.

# The Newton system.

NEWTON_ACCURACY = (1e-3, 3e-2)  # The next step mends what is left.
SHORT_STEP = 0.3  # A shorter step shows that it does not.
MOST_CG_TIGHTENING = 30  # Such steps cut the allowed error by up to so much.
DUAL_REGULARISATION = (1e-11, 1e-3)  # For a nearest point, it bounds the condition number.
# With Q or squares these do so, for equations and for other hard sides.
BESIDE_CURVATURE = (1e-6, 1e-9)
GRADIENT_NOISE = 2e-12  # The rounding errors of many tied rows add up to this share of |y|.
SINGLE_PRECISION = 1e-4  # Below this relative gap, a float32 factor hides the dual residual.

# Constraint reduction.

SIDES_PER_COLUMN = (4, 2.5)  # At least so many take part at first. Fewer take more iterations.
JOINING = 0.15  # At most this share of those joins in a step, or the dual residual is upset.
FEWEST_KEPT = 0.35  # This share of them always stays, for the same reason.
# These pairs are for mostly hard sides, and for mostly soft ones, which leave in crowds.
# A side leaves if its share of a usual weight and its leverage are both less.
NEGLIGIBLE = (0.01, 0.1)
MOST_KEPT = (0.9, 0.5)  # If more would stay, a new copy of the rows does not pay.

# Redundant rows.

FEWEST_RAYS = 128  # With fewer in a round, reading the rows is most of the work of shooting them.
# So many must be open for a tighter box to pay, as each of its sides takes an LP.
SIDES_PER_BOX_SIDE = 10
ALL_PAIRS_WORK = 1e9  # Trying each row against all others then takes as long as a few rounds.
SIFTING_WORK = 2e9  # A chunk's LPs take some tenths of a second in a round.
SIFTING_WORK_PER_BYTE = 50  # They also take several times as long as loading it.

# HiGHS's methods.

# For a point of short rows it may have the work of so many interior-point iterations.
SIMPLEX_ITERATIONS = 18
LP_ITERATIONS = (30, 900)  # These are for an LP model, dense and sparse. It mostly wins the second.
SHORT_ROW = 8  # With more entries in a row, the factors of a basis fill in.
FEW_COLUMNS = 60  # Up to so many, even a dense basis is cheap.
FIRST_LOOK_PER_ENTRY = 2500  # So much work costs about what planning a factor would.
FIRST_LOOK_FROM_BOUNDS = 3e9  # With hundreds of columns, the other method takes many times this.
LAST_RESORT_WORK = 2e12  # Where rounding decides whether there is a point, a vertex may be one.
LEAST_LAST_TRY = 3e10  # This is about a second.
MOST_NEW_ROWS = 400  # Each run pays for all rows in the model, and most of more would be idle.
LOOSENINGS = (0.0, 0.2, 0.9)  # Sides give these shares of their allowance, if they barely meet.
MOST_REFINEMENTS = 8  # Each gains at least two digits.
ZOOMED_VIOLATION = 1e-3  # A correction of this size is far above HiGHS's absolute tolerances.

# PIQP and Clarabel.

FLAT_ROWS_PER_COLUMN = 10  # With more, most rows are idle, and our own path leaves those out.
# With more entries, or more products in a factor, it might not return within a second or two.
MOST_PIQP_ENTRIES, MOST_PIQP_PRODUCTS = 100_000, 1e8
# Within either pair of entries and of products in the envelope, the fill need not be asked for.
PLAINLY_SMALL = ((100_000, 5e7), (20_000, 5e8))
# They may have the work of so many of our own iterations. Without a factor, those are many more.
LIBRARY_ITERATIONS = (60, 600)
SIMPLEX_PER_ENTRY = 3e4  # Any library takes so much work, so the simplex method may have it first.
WIDE = 5  # With so many columns for each row it takes few pivots, and a library need not be asked.
SIMPLEX_SHARE = 0.75  # It mostly wins on LP models, and may have this share of a library's work.

# The geometry of a specimen of rows, and the coordinates that it suggests.

# Random rows then lose under a digit of condition.
SPECIMEN_ROWS, SPECIMEN_ROWS_PER_COLUMN = 100, 2
# With more columns, dense or sparse, a factor would rival the solve.
MOST_FACTORED_COLUMNS = (3000, 300)
MOST_COLUMNS_IF_WIDE = 100  # With few rows most columns are dependent, and each takes a product.
# These serve without a factor. Dummies need only a few steps.
MOST_DENSE_SUSPECTS, LSMR_STEPS = 50, 30
INDEPENDENT = 1e-2  # An independent column has this share of its length outside the others' span.
WEAK = 2e-4  # With only this share, the tests of single columns lose half their digits.
VERY_WEAK = 1e-5  # With only this share, a solve in the user's basis is not worth trying.
FAR_FROM_PLAIN = 1e4  # Tolerances that are so many times the problem's own sizes are useless.
DROWNED = 0.1  # Rounding errors in A x beyond this share of a typical slack allow no verdict.
MOST_ATTEMPTS = 5  # Each is in better coordinates than the last, and later ones seldom gain.
COARSER = 64  # The unit grows so much after an attempt in which the rows seemed not to meet.
MARGINS = (1.5, 4.0)  # Hard sides are moved by so many rounding errors of a.x, in turn.

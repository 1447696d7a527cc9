"""Every number that steers a calibration, with the reason for its value.

"Tolerances" are multiples of `solver.tolerance_bp`, and "deviations" are of the log spot at a
quote's own vol. Guards against rounding stay beside the arithmetic that they protect.
"""

from otlsv_cli.market.black import BASIS_POINT

# Goals
INSET = 2.0  # tolerances inside a bid and ask to aim at, which leaves room for the other errors
RESIDUAL = 0.1  # tolerances left by the optimiser: small beside the two below
SETTLED = 0.2  # tolerances of miss at which the correction ends
CERTAIN = 0.4  # tolerances of error in the reported prices; with the two above, still under 1
ROUGH_GOAL = 5 * BASIS_POINT  # near enough while the grid's bias, of about this size, is unknown
MANY_QUOTES = 300  # the worst of more lies far beyond the typical, and is not worth its time
MANY_QUOTES_SLACK = 1.5  # so their tolerance is this many times wider, inside the solver only

# The centre. NEAR and FAR are the least and the greatest mean of the paper's u over a stretch of x.
NEAR = (0.4, 2.6)  # the paper's three examples lie within these, and so keep the paper's model
FAR = (0.15, 5.5)  # it is still solvable here; on EUR/USD this is 20% of the vols beyond NEAR
STEPS_BETWEEN_LOOKS = 2  # of the optimiser: a look costs a fraction of one
MOST_LOOKS = 12  # anything short of FAR converges in half as many
DOUBT = 1.03  # what solving more closely than ROUGH_GOAL can add to ln u
CLOSER = 0.2  # of ROUGH_GOAL, where the weight depends on it
LIKELY = (1e-5, 1e-3)  # tail probabilities over which the control comes to count: 4 to 3 deviations
LOWEST_CENTRE = 0.3  # times eta_bar^2, about which the centre levels off above a floor that stays

# Easing
EASING_STEPS = 6  # of the optimiser between looks at the control: an easy problem needs no more
MOST_EASINGS = 8  # each covers a factor of about 3, so this reaches HIGHEST_CENTRE twice over
STEEP = (
    3.2,
    5.0,
)  # u or 1 / u, over which the centre comes to follow; the paper's examples reach 3
STILL_STEEP = (2.0, 3.0)  # the same once it has moved, when there is no paper's model to keep
SEEN = (1e-6, 1e-4)  # as LIKELY, but out to the farthest strikes
EASING_REACH = 0.7  # two knots of the basis on either side, to take in the neighbouring strikes
EASING_BACK = 0.7  # of the share, from one maturity to the one before
LEAST_MOVE = 0.1  # in ln u, at one place; a smaller one is not worth a new solve
HIGHEST_CENTRE = 30.0  # a hole in the density would drive it up without end
LOWEST_VALUE = 0.05  # where the floor is there to stay, a lower centre only presses against it
CRAMPED = (0.15, 0.4)  # mean values over which the coupling comes to take the floor out of the way
CENTRE_BLUR = 4  # passes of a (1, 2, 1) filter along x: about the width of a strike's spike
LARGEST_LEAP = 8.0  # of u between nodes; beyond it the grid no longer stands for the saved model
LEAP_REACH = 6  # cells on either side of a strike: the next strike or two

# The classical model
PROJECTION_PASSES = 3  # each cuts the error in E[V | x] several times, from the last step's value
PROJECTION_BLUR = 3  # cells: enough to stop the sawtooth, and wider ones slow the correction
LARGEST_PROJECTION = 4.0  # between two nearby models' E[V | x]; more comes only of negative mass

# The smooth leverage
LEVERAGE_NOISE = 3e-3  # of a vol near the money: about the bias of the grid that it is fitted on
OUTLYING = 3.0  # times a quote's noise, beyond which it pulls no harder
USUAL_DIFFERENCES = (3.0, 0.5, 0.3)  # ln L, its slope and its bend between knots, on index smiles
USUAL_CHANGE = 0.5  # in ln L from one maturity to the next, likewise
LEAST_PRICE = 0.05  # of a quote's own, roughly; a grid's price below it is noise
LINEAR_STEP = 0.7  # in ln L; Anderson's method needs steps over which the errors are nearly linear
LEVERAGE_TOLERANCE = 0.01  # in ln L at any knot; the last step is still taken, and leaves a third
MOST_LEVERAGE_STEPS = 25  # five to twelve are usual
SMOOTH_CELL = 0.09  # in asinh(x / the first deviation): four cells to a knot

# The correlation floor
WEAK_CORRELATION = 0.1  # its floor is 1% of v, which is never what stands in the way
CONTROL_NEAR_FLOOR = 0.15  # a node's control this low counts as pressed against the floor
PRESSED_MASS_TO_ACT = 0.1  # the probability so pressed at which the solver changes course
PRESSED_MASS_TO_BLAME = 0.2  # and at which a miss is put down to it, which needs more proof
LOWERING = 0.75  # of a fitted eta_bar each time, which about halves the floor
CURED = 0.1  # of the misses may be left, for another cause such as a nearby arbitrage

# Smoothing
SMOOTHING_BLUR = 72  # passes: a Gaussian of six cells, which is about the gap between strikes
FAR_SMOOTHING_BLUR = 8  # where the quotes need sharp features, the dual could not put back more
SMOOTHING_GOAL = 2 * BASIS_POINT  # the next round starts afresh, so more would be wasted
SMOOTHING_STEPS = 8  # likewise
LOWEST_SMOOTHED_CENTRE = 0.1  # or else rounds press rare, high variances against the floor

# The correction
ROUND_SLACK = 0.15  # of a round's worst shift, about what the next one will be
MOST_ROUNDS = 8  # a contracting one gains a factor of 3 or more in each
GAIN = 0.7  # a round must bring the miss below this share of the last, or it is at its noise
PULL_GAIN = 0.85  # likewise for what the penalty holds off, or the anchor stays where it is
STRAY = 3.0  # tolerances; a smaller drift or residual is never taken for failure
LARGEST_SHIFT = 0.1  # of a quote's vol in one round: a larger bias is not a smooth one
NEAR_REFERENCE = 0.1  # relative, in vol: farther off, Heston's bias says little of the model's
HASTE = 40.0  # tolerances that will do on a dense, far surface until finer grids have spoken
MOST_REGROUPS = 2  # each costs a whole solve on a larger grid
MORE_V_NODES = 8  # in each: half as many again

# The optimiser
MOST_PASSES = 30  # of policy iteration in a step; it is Newton's method, and takes two or three
POLICY_TOLERANCE = 2e-2  # the prices are then within 0.05 bp of the optimal control's
STRICT_POLICY_TOLERANCE = 1e-5  # for the paper's thresholds on prices
PATIENCE = 40  # evaluations in which the preconditioned residual must halve: several rebuilds
MOST_TRIALS = 12  # of a line search, each at most half as long as the last
VALUE_NOISE = 1e-3  # relative; an unfinished policy iteration blurs the value, not the prices
STEP_SLACK = 0.05  # of the worst residual: a step may leave a quote this far outside its interval
MEMORY = 30  # L-BFGS pairs; a rebuild usually comes first
PLAIN_MEMORY = 100  # with no preconditioner, the pairs are all that is known

# The preconditioner
STALE_MOVE = 0.4  # the Hessian is stale once the multipliers or a price have moved by this share
SLOW_STEP = 0.6  # or once steps leave this share of the residual, as a fresh one never does,
MOST_SLOW_STEPS = 2  # this many times
REBUILD_STEPS = 1.5  # a rebuild costs about as much as this many steps,
STRIKES_PER_STEP = 5  # and one more for this many working quotes in a smile
FEW_QUOTES = 200  # up to this many, working with all is cheaper than choosing
BUCKET = 0.25  # deviations within which strikes pull the same way, so that one stands for all
INCUMBENCY = 2.0  # how much worse a quote must be missed to join; less would swap them in circles
CRUDE_V_NODES = 8  # keep the Hessian within a factor of 5 of the true one, and mostly of 1.5
CRUDE_TOP = 0.3  # of the variance axis; what lies above has next to no mass
CRUDE_CUTOFF = 3e-3  # the weight of the shapes dropped between maturities: below the nodes' error

# The penalty
PENALTY_WEIGHT = 3e-8  # misses a matchable quote by about a basis point before the anchor moves
FARTHEST_BEND = 3.0  # deviations beyond which it grows no more, or the wings would go unmatched
STIFFENING = 4.0  # each time the control leaps beside a quote,
STIFFEST = 16.0  # and at most twice
SLIGHT_REPAIR = 7.5 * BASIS_POINT  # a quote moved less than this is trusted like any other
MOST_DISTRUST = 400.0  # by then the quote pulls next to nothing
WITHIN_REACH = 4 * BASIS_POINT  # if no pull is larger, a full match will not tear the surface
HARDEST_PULL = 10 * BASIS_POINT  # at the unstiffened weight; beyond it a quote is out of reach
LEFT_BY_ANCHOR = 1 / 16  # of a weight, once the anchor has followed its multiplier a few times

# Warm starts
WARM_STEPS = 25  # by then a cold start would have been cheaper
MATURITY_CHANGE = 0.25  # in its logarithm, for two smiles to count as the same: a week in a month
LEAST_SHARED = 0.5  # of the quotes on such smiles; with fewer, most multipliers start from 0
VOL_CHANGE = 0.15  # relative, in the median; beyond it the old multipliers mislead
PARAMETER_CHANGE = 0.2  # relative, likewise
SAME_STRIKES = 0.25  # deviations, within which the old x nodes still serve

# The grid
V_NODES = 16  # four vectors; the correction removes the rest of the bias
MOST_V_NODES = 32  # for a strong correlation; the calibration regroups if that is not enough
CELLS_PER_DEVIATION = 5.0  # keeps the bias smooth in the strike
CROWDED_SMILE = 25  # strikes; beyond it they are noisy, and each gap needs cells of its own
SMALL_SURFACE = 250  # quotes, up to which that can be afforded in full
SMOOTH = (0.3 * BASIS_POINT, 1.5 * BASIS_POINT)  # noise over which gaps come to need their cells
SMOOTH_SHARE = 0.4  # of those do for a large surface with none: barriers move by 0.1% or less
FINEST = 80.0  # cells per deviation, however close the strikes
FINEST_IN_SPREAD = 16.0  # the same, where a bid and ask leave room for a smoother smile
CELL_GROWTH = 0.15  # over its neighbour, away from the strikes; keeps the stencil of second order
MARGIN = 7.0  # deviations beyond the outermost strikes: Heston's tails are fat
LEAST_MARGIN = 1.0  # deviations; on a narrower grid of the user's, the edge moves the price
MOST_X_NODES = 1000  # bounds the time on chains whose strikes all but coincide
STEPS = 5  # between maturities: two damped ones, and three for the law to move in
EXTRA_STEPS = 5  # more where the law spreads from a point

# Vegas by quote
HEDGED = 2e-3  # of the largest vega, as the change in a last round: below the gradients' own error
MOST_HEDGES = 8  # each prices the hedge accurately; two or three are usual

# Matching exotics. Tolerances are each quote's own, and lengths are in the shift's coefficients.
# Each row: widths in ln t and in deviations, and the usual size in ln u of a level, tilt and bend.
SHIFT_SCALES = (
    (2.0, 3.0, 0.05, 0.5, 0.2),  # much as another mixing would do
    (0.6, 1.0, 0.1, 0.3, 0.15),  # from tenor to tenor, and from wing to wing
    (0.25, 0.35, 0.08, 0.15, 0.08),  # no sharper than the vanillas' own features
)
LARGEST_CENTRE_SHIFT = 3.5  # in ln u, where it levels off; only rare variances come near
SHARE_BLUR = 8  # passes along x, which take the strikes' spikes out of the law of V
REACH = 10.0  # the strain beyond which a quote is given up; another model's stay under about 6
GIVE = 0.03  # tolerances per unit of strain; times REACH, it is about MATCHED
MATCHED = 0.3  # tolerances, which leaves the rest for the pricing engine's error
LONGEST_STEP = 6.0  # prices are far from linear over a longer one
STALE_SLOPES = 0.2  # of the coefficients' length, within which the last slopes will do
LEAST_STEP = 0.05  # of the coefficients' length: other prices then move by under a tolerance
SWINGING = 0.5  # of the last step toward the least coefficients; undoing more halves the next
LEAST_MATCHINGS = 8  # rounds that seek the least coefficients; three or four are usual
MOST_MATCHINGS = 12  # the rest only close the misses, which takes two or three
MOST_STEEPENING = 2.0  # of the extremes of u that keep the vanillas; usual matches need 1.2
MORE_RUNGS = 2  # of pricing grids than the vanillas alone needed; usual matches need none or one
MOST_REFUSALS = 1  # steps that lose a vanilla, and are halved; another means the edge is near
RETREAT = 0.6  # of the greatest strain, as the reach after a matching that did not close
MOST_ATTEMPTS = 4  # by then the reach is 2, which any model can bear

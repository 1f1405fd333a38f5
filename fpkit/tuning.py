"""Every number that was tuned rather than derived, and what it trades against what.

None of them changes what counts as a solution. A *scale* is the size of the objective's changes,
as `Evaluation.scales` defines it, and a *size* counts real unknowns.
"""

# The planner

#: Up to this size a fused stage may write its linear maps out entry by entry.
FEW_UNKNOWNS = 100
#: Up to this size a batch of draws is much faster than its solves one by one.
BATCH_UNKNOWNS = 4096
#: Above this size, constraints on sums go to the augmented Lagrangian, which needs no Jacobian.
MANY_UNKNOWNS = 20_000
#: So they do on general stages if the simple sets bring more than so many, and so many times their
#: number. Projection then keeps those at no cost.
MANY_BOUNDS, LOPSIDED = 800, 10
#: A fused stage takes each transmitter by itself, which is slow above this many small ones.
MANY_VARIABLES = 16
#: Above this order, an eigendecomposition of written-out maps costs more than it gains.
EXACT_ORDER = 1500
#: Up to this size the conic step is quick enough to search for a negative denominator, and to
#: go on from where SQP stalls.
CONIC_UNKNOWNS = 300
#: Random points at which a denominator of unproven sign is tried.
SIGN_DRAWS = 64
#: From this many antennas on, beamformers are sought in the span of their channels, if that has at
#: most this share of the dimensions. It is not looked for with over so many rows for each antenna.
SPAN_ANTENNAS, SPAN_SHARE, SPAN_ROWS = 16, 0.5, 2
#: A fused stage is cheap in the antennas, so for a plain sum the rewriting pays only from here on.
SPAN_ANTENNAS_IN_SUMS = 48
#: Where rates keep their own bounds, MM steps come before SQP if a Jacobian takes so many numbers.
#: Above the second, they never hand over to it while they gain.
HEAVY_JACOBIAN, MM_ONLY_LOAD = 1e6, 1e7

# Starts

#: Further starts spread nonnegative coordinates evenly over this many decades below their size.
#: In power control that finds the global optimum far more often than uniform draws do.
START_DECADES = 4
#: Steps of subspace iteration from a random draw towards the matched filter.
MATCHING_STEPS = 3
#: This much of the draw stays in a start from the data, so that equal users do not stay equal.
RANDOM_SHARE = 1e-3
#: No beam starts below this fraction of the typical amplitude.
FAINTEST_BEAM = 0.03
#: A turned start is dropped if it loses this many times the draw's value, as it does for an
#: objective that needs beams of full rank.
SPOILT_START = 10.0
#: Beyond plain sums, zero-forcing must beat the matched filter by this factor, in the violation or
#: in units of the scale. Beams without a budget try it at these multiples of their size.
FORCED_ADVANTAGE, FORCED_SIZES = 2.0, (1.0, 1e-4, 1e-3, 1e-2, 0.1, 10.0, 1e2, 1e3, 1e4, 1e5)
#: Once a parameter has changed by this fraction, the last solution must compete with a new start.
#: It keeps users switched off that a new channel would serve.
STALE_SOLUTION = 0.1
#: Up to this size, candidates for the first start are screened where users must be selected.
SCREENED_UNKNOWNS = 1024
#: (candidates, iterations) with as many streams as antennas, and with more.
SCREENING_IF_LOADED, SCREENING_IF_OVERLOADED = (2, 6), (6, 100)
SCREENING_TOLERANCE = 1e-3
#: Positions hop for so many rounds. In each, a start makes at least so many tries, and a few starts
#: make so many together.
HOP_ROUNDS, HOPS_EACH, HOPS = 12, 2, 4
#: A try is the best of so many jumps, by a share of the range that lies within these decades. It
#: climbs for so many iterations.
JUMPS_DRAWN, HOP_DECADES, HOP_ITERATIONS = 12, (-1.3, -0.1), 3

# MM steps

#: SQP takes over once a step gains less than this fraction of the scale, or after so many.
LEAST_MM_GAIN, MOST_MM_STEPS = 1e-3, 30
#: So it does if a step from an infeasible point leaves more than this share of the violation.
MM_VIOLATION_PROGRESS = 0.9
#: Nats for each active stream above which the bound is far more curved than the rates are. The
#: remedy costs a large model more.
STIFF, STIFF_IF_LARGE = 3.0, 4.5
#: It takes this many steps for the SINRs to show that.
STEPS_BEFORE_STIFF = 3
#: Continuation is used above the first ratio of received power to noise, and starts at the second.
#: At 0 dB it would switch off streams that the true problem wants.
CONTINUATION_SNR, FIRST_SNR = 1e3, 200.0
#: Each stage divides the noise by at most this factor, and takes at most so many iterations.
NOISE_FACTOR, STEPS_PER_STAGE = 10.0, 10
#: A stage ends sooner if an iteration gains less than this fraction of the scale.
LEAST_STAGE_GAIN = 1e-7
#: A round in the receivers has so many iterations, or the second in continuation, and so many
#: pairs. Rounds go on while they gain this share of the scale.
RECEIVER_ITERATIONS, RECEIVER_PAIRS, LEAST_ROUND_GAIN = (200, 60), 40, 1e-7
#: Single precision gives values to about 1e-7 of the scale, so it serves while gains exceed this.
LEAST_SINGLE_GAIN = 2e-6
#: It is not used above this ratio of received power to noise.
STRONGEST_SINGLE = 3e3

# SQP

#: The curvature charges at least this fraction of the scale for doubling a variable.
LEAST_CURVATURE = 1e-3
#: L-BFGS keeps a pair for every third unknown, within these limits and this many numbers.
FEWEST_PAIRS, MOST_PAIRS, PAIR_NUMBERS = 8, 40, 200_000
#: Under constraints the Lagrangian changes with the multipliers, so its initial scaling is limited.
CONSTRAINED_SCALING = 0.02, 10.0
#: A move that had to be shortened to this fraction shows that the memory misleads.
MISLEADING_LENGTH = 1e-2
#: Up to this size, and this many numbers in one batch of gradients, Newton's method can pay.
NEWTON_UNKNOWNS, NEWTON_NUMBERS = 1200, 1e7
#: An iteration of L-BFGS costs as much as so many numbers, or a factorisation of this order.
ITERATION_NUMBERS, ITERATION_ORDER = 1e5, 140
#: Newton's method takes over after (at least this many iterations, so many times its own cost).
NEWTON_WAIT, NEWTON_WAIT_IF_CONSTRAINED = (60, 8), (20, 4)
#: If it costs more than so many iterations, its first turn ends after so many of its own.
DEAR_NEWTON, NEWTON_TURN = 8, 8
#: Up to this size it is taken from the start for powers, in whose logarithms the problem is convex.
NEWTON_POWERS = 400
#: Far from feasible points, multipliers and Hessian inflate each other. So that wait begins once
#: the violation has fallen to the first of these, or after so many iterations.
SETTLED_VIOLATION, NEWTON_WAIT_IF_INFEASIBLE = 1e-6, 150
#: If Newton's method needs this much damping, the bound's curvature is the better guide again.
HOPELESS_DAMPING = 1e3
#: Multiplications that an iteration costs in overhead, against which a new curvature is weighed.
ITERATION_OVERHEAD = 2e6
#: One curvature serves for this many iterations without constraints, and never for longer than so.
CURVATURE_PERIOD, LONGEST_PERIOD = 4, 16
#: Under constraints it is found every iteration until the multipliers settle, and then less often.
SETTLING_ITERATIONS, SETTLED_PERIOD = 16, 3
#: A batch holds about this many numbers, so that it stays in or near the processor's cache.
BATCH_NUMBERS = 1_000_000
#: Finished members are carried along until they are this share of their batch.
IDLE_SHARE = 0.15

# Linearised constraints

#: Missing a constraint by its own size costs at most this many times the scale.
LARGEST_PENALTY = 1e6
#: A penalty weight is this many times its multiplier, and grows by the second while it is missed.
PENALTY_MARGIN, PENALTY_GROWTH = 1.5, 1.1
#: A constraint without a multiplier costs so many times the scale, if it is missed by its size.
IDLE_PENALTY = 100.0
#: A constraint that is missed by far is asked for no more than a move of this length can give.
MODERATE_MOVE = 0.5
#: A curved equality is always missed by a little; its penalty grows beyond this share of its size.
NEAR_EQUALITY = 1e-2
#: Of the first trials of a line search, this many may be followed by a second-order correction.
CORRECTIONS = 2
#: A correction overshoots into the feasible set for this share of the predicted gain.
OVERSHOOT_BUDGET = 0.2
#: Of this many iterates in a row that miss a constraint by less than so much, the last three aim
#: at nothing but feasibility.
RESTORATION_PERIOD, RESTORATION_VIOLATION, RESTORATION_STEPS = 20, 1e-4, 3
#: After so many iterations a matrix inequality is deflated to a matrix of this order.
BEFORE_DEFLATION, DEFLATED_ORDER = 25, 3
#: Of very many constraints, so many more than there are unknowns get a gradient.
SPARE_ROWS = 60
#: Up to this many constraints all enter the subproblem. Of more, so many join it at a time.
FEW_CONSTRAINTS = 40

# The augmented Lagrangian

#: Iterations between updates of the multipliers.
MULTIPLIER_PERIOD = 4
#: A multiplier begins as this share of the objective's scale.
FIRST_MULTIPLIER = 1e-3
#: A penalty weight is at least this many times its multiplier.
SOFTEST_PENALTY = 3.0
#: The iterates aim at most this share of a constraint's size inside it.
WIDEST_MARGIN = 1e-2

# Stopping

#: The residual is looked at once an iteration gains less than this share of tol times the scale.
SLOW_GAIN = 1e-2
#: A gain below this share of tol times the scale is no progress, once the residual is small.
IDLE_GAIN = 1e-3
#: A residual makes progress if it falls to this fraction of its least value so far.
RESIDUAL_PROGRESS = 0.9
#: After this many iterations without progress, rounding has won; fewer if each is a conic solve.
PATIENCE, CONIC_PATIENCE = 12, 3
#: So it has after this many line searches in a row that could not move.
MOST_FAILURES = 3
#: The search for a first feasible point has this many iterations, which do not enter the history.
FEASIBILITY_ITERATIONS = 1000
#: It makes progress if the violation falls to this fraction of its least value so far.
VIOLATION_PROGRESS = 0.99
#: It gives up after so many iterations without: the second if the violation is below the third.
FEASIBILITY_PATIENCE, FEASIBILITY_PATIENCE_IF_NEAR, NEAR_FEASIBLE = 50, 300, 1e-2
#: It then tries so many random starts at once, whose unbounded variables grow by these decades.
SEARCHES, SEARCH_DECADES = 8, (-1, 3)
#: The iterations after which a rise without end is looked for, beside the first and the last.
UNBOUNDED_CHECKPOINTS = 32, 256, 1024
#: A covariance or a power at rest is grown by each of these shares of its size. The climb goes on
#: from the best of them, if that gains this share of tol times the scale.
REGROWTH_SHARES, REGROWTH_GAIN = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8), 0.1

# Discrete choices

#: All choices are tried if they are at most so many. With continuous unknowns each takes a solve,
#: and all solves together may have so many unknowns.
ENUMERATED_POINTS, ENUMERATED_SOLVES, ENUMERATED_UNKNOWNS = 70_000, 256, 20_000
#: The most numbers that judging a set of choices may take. Without a program a node counts so many.
JUDGED_NUMBERS, NODE_NUMBERS = 20_000_000, 2000
#: The relaxation and the trials of a local search are solved to this tolerance, in so many steps.
ROUGH, RELAXATION_ITERATIONS, TRIAL_ITERATIONS = 1e-3, 30, 60
#: One that is too large for a batch is solved once for so many starts.
STARTS_FOR_EACH_RELAXATION = 4
#: The most nodes that the mixed-integer solver may visit for one rounding.
ROUNDING_NODES = 2000
#: The most numbers that the chains of changes of one length may take. Of more, some are drawn.
CHAIN_NUMBERS = 2_000_000
#: The share of the way to the middle of its levels by which an entry is softened.
SOFTENING = 0.03
#: A round solves for as many neighbours as have so many unknowns together, within these limits.
SHORTLIST_UNKNOWNS, SHORTLIST = 4000, (6, 64)

# Kernels

#: From this many multiplications in one evaluation on, a sum of matrix terms counts as large.
LARGE_WORK = 1e6
#: Multiplications in an evaluation: too few for BLAS to use threads, and enough for a block's own.
TINY_WORK, THREAD_WORK = 1e4, 2e6
#: From this many multiplications on, links that need only X Xᴴ get a stack of their own.
SPLIT_WORK = 200_000
#: The overhead of evaluating a sum of matrix terms at one point, in numbers of a general stage.
FUSED_OVERHEAD = 20_000
#: Each column of a beamformer gets its own curvature while that takes so many multiplications.
BY_COLUMN_WORK = 1e6
#: The terms' weights in that curvature are a full matrix, not its diagonal, up to so many entries.
FULL_WEIGHTS = 3e5
#: The most real numbers that joint signals may have, and that all their gradients may take.
JOINT_SIGNALS, JOINT_NUMBERS = 140, 1_000_000

"""The default method's tuning constants, each with its reason.

A *spacing* is the squared distance between neighbouring atoms of a level. The values were measured on
photographs, solid shapes, Gaussians, textures with holes, volumes, clouds, digits and colour signatures.
Most can be halved or doubled for a change in time of a tenth or two.
"""

# Blocks. The largest keeps a task near 50 MB; below the least, Python's overhead is a third of a step.
BLOCK_ARCS, LEAST_BLOCK_ARCS = 400_000, 40_000
# A measure with more atoms than this is divided. A part's task then takes about 60 MB.
PART_ATOMS = 300_000
# A small problem has this many blocks, so that a few threads have equal shares.
FEW_BLOCKS = 4
# Arc visits between two chances to stop: about half a second.
STEP_ARCS = 300_000_000
# A fold on a coarse level takes about this long for each atom.
ATOM_SECONDS = 3e-7
# From this size, building a pattern is a step of its own.
LARGE_ARCS = 2_000_000
# With this few arcs in all, keeping every one is quicker than choosing.
FULL_PATTERN = 10_000

# The start solves the levels with this many atoms. The first answer is lifted from the last level with
# this share of them all, as solving it costs about as much.
START_ATOMS, START_SHARE = 20_000, 1 / 30
# From this many atoms in a measure, a coarse answer is lifted in tiles of TILE_ATOMS in all, which stay in
# cache and take under 100 MB.
TILED_ATOMS, TILE_ATOMS = 150_000, 300_000
# Rounds and steps on the level below the finest. Coarser ones are cheaper and get more, up to EFFORT times.
LEVEL_ROUNDS, LEVEL_STEPS, EFFORT = 2.2, 50, 8
# Of that effort, rounds take the square root, and their steps this power.
STEPS_POWER = 0.75
# A level takes more rounds, for the work of one on the finest and MORE_ROUNDS at most, until its plans
# disagree by this mass over its effort.
LEVEL_RESIDUAL, MORE_ROUNDS = 8e-3, 20
# A level with this many times fewer atoms than the finest can afford a wider pattern, which mends tears.
WIDE_FROM = 40
# A level of a few hundred atoms gains nothing from more steps than it is atoms across.
EFFORT_ATOMS = 400
# An atom's children inherit the arcs with this share of its heaviest one's mass. Lighter ones only crowd
# the pattern. An answer that is merely lifted takes fewer still, to be small.
LEAST_ARC, LEAST_LIFTED_ARC = 0.1, 0.5
# Coarse rows from which a fine row's potential is blended: the cells that touch, by dimension.
NEIGHBOURS = {1: 3, 2: 9, 3: 19}
# The blend's Gaussian falls to exp(−SHARPNESS) at the farthest of them. Sharper leaves steps in v.
SHARPNESS = 3.0

# ρ in spacings, so that a cell which lacks all its mass moves its potential by a few cells a step.
RHO = 8.0
# Without levels: ρ in typical costs over atoms a measure. It settles above the plain guess of 1.
ROUGH_RHO = 5.0
# ρ aims at this many times the ratio of the potentials' move to the plans'. The lower bound is what lags.
DUAL_BIAS = 1.7
# ρ changes by this factor a round at most. It falls to RHO_FALL of itself at least where the dual error
# dominates, and never falls while the primal one is PRIMAL_EXCESS times that. The last share avoids a 0.
RHO_FACTOR, RHO_FALL, PRIMAL_EXCESS, LEAST_DUAL_SHARE = 3, 0.5, 30, 1e-6
# An estimate above the objective counts this many times as a dual error, which stops ρ from running away.
OVERSHOOT = 10
# A column is scaled as if it had at least this share of the mean mass. Less starves Gaussian tails.
LIGHTEST = 0.2
# And as if its measure had at least this share of the largest weight, which keeps it within float32.
LEAST_WEIGHT = 1e-6
# A cloud's columns are scaled by this power of their local spacing, which is a noisy estimate, within this
# range. Heavy tails need nearly all of it.
LOCAL_POWER, LOCAL_RANGE = 0.8, (1e-2, 1e6)

# Rounds are this share of the steps so far on the finest level: short while pricing changes much.
ROUND_SHARE, LONGEST_ROUND = 0.1, 20_000
# The least round costs about as much as rebuilding and pricing, whose overhead counts on small patterns.
SHORTEST_ROUND, SHORTEST_SMALL_ROUND, SMALL_ARCS = 50, 100, 1_000_000
# Atoms whose arcs are priced at once, so that their costs in double precision take little room.
PRICED_ATOMS = 100_000
# The mass that an empty arc counts in a row's mean, over the atoms: too little to move a row that has any.
EMPTY_ARC = 1e-9
# Each cell and each atom may get this many of its cheapest arcs, those within a margin of the best.
RIVALS = 3
# On grids this large a step waits for memory, and fewer arcs repay an extra round.
GRID_RIVALS, HUGE_ATOMS = 2, 150_000
# With this many rows an atom, an atom has arcs enough from the rows' side, and searches for none.
LOPSIDED = 4
# The margin is the gap times the number of measures, and at most MARGIN_SPACINGS. With free support the gap
# is mostly that of missing rows, which says little about the arcs, so it counts MARGIN_GAPS times at most.
# Under one spacing, a grid's pattern falls apart into pieces.
MARGIN_GAPS, MARGIN_SPACINGS = 8, 1.4
# In a round, a potential moves by at most this many spacings plus this many times the mean move, up to
# as much again. More means that the pattern lacked arcs there, and such a spike would draw in all around it.
TRUST = 4.0
# Plans that disagree by this mass after a round lack arcs, so the next starts from repaired ones.
INFEASIBLE = 0.1
# A round counts no reduced cost above this many ρ. A step adds and subtracts it, which would lose the plan's
# digits, and potentials seldom move so far. The second is for double precision.
DEAREST, DEAREST_PRECISE = 256.0, 1e6
# Single precision serves down to this gap, relative to the larger of the objective and a typical cost.
SINGLE_PRECISION = 1e-6

# The share of the smooth correction that is applied: the linear model overshoots at kinks.
GAIN = 0.8
# The gain falls after a correction that left the primal residual SETBACK times as large, and recovers half as
# fast.
SETBACK, GAIN_FALL, GAIN_RISE = 1.5, 0.5, 2**0.5
# The grid is laid over a sample of the rows, without this share of the mass at each end. Beyond, a few nodes
# at growing steps reach the outliers.
SAMPLED_ROWS, TAIL, TAIL_NODES, TAIL_GROWTH = 20_000, 0.02, 12, 1.3
# Measures that fill only part of their box get at most this many times the nodes that their atoms call for.
NODE_SURPLUS = 4
# Atoms between the background grid's nodes, by dimension, and the variance in nodes of its blur.
# Shorter waves are the steps' own work.
NODE_STEP, BLUR = {1: 6, 2: 6, 3: 4}, 1.5
# With fewer nodes across, a round carries news from end to end. More in all cost more than a round.
LEAST_NODES, MOST_NODES = 5, 40_000
# Empty space conducts this share of the mean, which bounds the correction between separate parts.
FLOOR = 0.1
# The model is no more accurate than this.
CG_ACCURACY = 1e-2
# Conjugate gradients cross the grid this often at most.
CG_PASSES = 20

# Under a metric, a site without mass conducts this share of the mean, and an edge counts as at least this
# share of the median, squared.
EMPTY_CONDUCTS, SHORTEST_EDGE = 0.02, 0.2
# There each arc has four children, so only those with this share of the heaviest are inherited.
# If that leaves more than this many an atom, half as many are drawn from them.
LEAST_SHARED_ARC, MOST_SHARED_ARCS = 0.4, 12
# Searches there cost as much as several hundred steps, so rounds are this many times as long. They then
# need no correction.
CURVED_ROUNDS = 4

# The gap after a round on the finest level, in spacings.
FIRST_GAP = 0.4
# The resolution follows the gap between these shares of the objective. Finer is lost in rounding, and coarser
# would pick rows at random. A heuristic's gap stays wide, so its resolution has a cap of its own.
FINEST_RESOLUTION, COARSEST_RESOLUTION, HEURISTIC_RESOLUTION = 1e-13, 0.05, 1e-3
# An atom is light below the mean mass over LIGHT_BELOW. None counts as lighter than LIGHTEST_PRICED, which
# keeps its potential finite.
LIGHT_BELOW, LIGHTEST_PRICED = 3, 1e-30
# Free space starts as one box for each BOX_WORK of atoms times measures, from a few halvings at most. They
# overlap by more than their rounding, and go to an odd number of tasks, so each gets some of every region.
BOX_WORK, MOST_HALVINGS, BOX_OVERLAP, BOX_TASKS = 1000, 6, 1e-12, 7
# The table of points found has this many slots for each row that a measure's atoms may call for, and a few.
SLOTS_A_ROW, ROWS_AN_ATOM, LEAST_SLOTS = 8, 50, 1001
# Points this close, in lengths of the resolution, are one. The offset keeps round numbers off the edges.
TWINS, OFF_LATTICE = 1e-7, 0.123
# Shares of the gap that pricing may lose: to light atoms, and to the size of its boxes.
DISCOUNT, ACCURACY = 0.1, 0.2
# A free gap within this factor of `tol` is priced again, FINER times as finely, to spare a round.
NEAR_MISS, FINER = 1.15, 4
# Between nearly equal measures, a gap above the first is also priced with potentials shrunk by the second
# times it. That costs the bound as much, and forgives errors of about that share in their slopes.
SHRINK_FROM, SHRINK = 0.01, 0.25
# One free row enters for each cell of this squared size, in gaps. Rows any closer gain too little.
CELL = 0.6
# Among many measures, where rows are dear, it must also lie this far from the others, squared and in gaps:
# half as far at APART_MEASURES. Below APART_FROM the search costs more than the rows.
APART, APART_MEASURES, APART_FROM = 0.6, 100, 10
# Free rows at most double in a round, beyond this many, so that the pattern is as large as the gap needs.
FEW_ENTERING = 200
# Arcs that a pass of local pricing may search, above three dimensions: about a second.
LOCAL_ARCS = 200_000_000
# Tuples are searched for up to this many atoms, whose pairs take 50 MB, and ten to this many tuples.
TUPLE_ATOMS, TUPLE_DIGITS = 2500, 16
# Those within this share of the best enter too, up to this many for each measure and atom of the first.
TUPLE_SHARE, TUPLES_EACH = 0.8, 2
# Under TV each set of up to this many measures is searched. One with half the weight, to rounding, is too.
PARTIAL_MEASURES, HALF_WEIGHT_SLACK = 7, 1e-9
# Boxes serve up to this dimension, and in every round if the atoms times a box's corners are this few.
CORNER_DIMENSION, CORNER_ATOMS = 6, 40_000
# Above three dimensions their work grows steeply, so they may lose this share of the gap.
CORNER_ACCURACY = 0.6
# Corners of all measures that a task looks at in a round, and for a last bound: 3 and 25 seconds.
ROUND_CORNERS, THOROUGH_CORNERS = 100_000_000, 800_000_000
# That bound is sought with boxes this many times finer each time, down to the gap over the second.
FINER_BOXES, FINEST_BOXES = 2.0, 1000
# Without exact pricing, a fall of the estimate by this share of the open gap is progress.
OPEN_GAP_SHARE = 0.01
# Above three dimensions, measures of up to this many atoms are first matched in turn, by transports of
# at most this many arcs, which take 400 MB.
MATCHED_ATOMS, MATCHED_ARCS = 20_000, 6_000_000
# That ends with a sweep that gains less than this share of the objective.
MATCHED_GAIN = 3e-4
# Beyond the boxes' dimensions, rounds gain little on the matching. They are left out if the atoms squared,
# times the dimension, pass this: a round then takes ten seconds.
MATCHED_ONLY_WORK = 5e8
# An LP that takes no longer than this follows at once.
MATCHED_LP_SECONDS = 2.0
# Moves to the cheapest tuple's mean. By then most starts have come to rest.
DESCENTS = 3
# A free row moves to its atoms' mean if that gains this share of the gap. Less would only make near twins.
LEAST_MOVE = 1e-3

# A row is dropped if the variance of its mass among the measures is this many times its squared mean,
# provided that the other rows hold AGREED_MASS. Fewer rows repay the few that pricing must find again.
DISAGREEMENT, AGREED_MASS = 0.4, 0.9

# Shortest paths repair plans exactly, but only quickly if they disagree by the mass of this few atoms,
# and the measures have at most this many. Otherwise cuts do.
PATH_RESIDUAL, PATH_ATOMS = 10, 2_000
# On a pattern with this few cells, paths are quick whatever the plans.
FEW_CELLS = 2_000
# A repair by paths costs about as much as 500 steps, so one that cannot meet `tol` waits this many, or early
# on this share of the iterations so far.
REPAIR_EVERY, REPAIR_SHARE = 1_500, 0.5
# The predicted gap falls to this share of itself in a round at most.
PREDICTION_FALL = 0.1
# HiGHS takes a few seconds for a pattern of this many arcs. Between calls, iterations grow by this factor.
CROSSOVER_ARCS, CROSSOVER_SPACING = 100_000, 1.5
# A small problem is settled as an LP once its steps have taken as long as that would, by these times for a
# step and for an arc, but not before this iteration. After a failure, iterations must grow by this factor.
STEP_SECONDS, ARC_SECONDS, HANDOVER_FROM, HANDOVER_SPACING = 5e-5, 2e-9, 1_500, 4
# A gap that falls by less than this share in PATIENCE rounds has stalled; in BRIEF_PATIENCE if pricing is
# not exact or the gap is at rounding level.
PROGRESS, PATIENCE, BRIEF_PATIENCE = 0.02, 25, 6
# That level, as a share of the objective.
ROUNDING_LEVEL = 1e-12
# Without exact pricing, progress is a fall in the objective by this share of `tol`, or of LOOSEST_TOL.
TOL_SHARE, LOOSEST_TOL = 0.1, 1e-4
# After this many idle rounds in a row, the pattern takes one more arc each way, and its limits on margins,
# moves and disagreement grow by WIDENING. They suit even spacings and masses, and cycle on some others.
WIDENING_ROUNDS, WIDENING, MOST_WIDENINGS = 3, 3.0, 5

# With γ, μ starts from this share of its upper limit, and changes by SLACK_FACTOR a round at most.
FIRST_SLACK, SLACK_FACTOR = 0.3, 10
# ‖v‖ falls as a power of μ. The secant's estimate of it stays above the first, and is the second if it fails.
LEAST_SLOPE, PLAIN_SLOPE = 0.15, 0.5
# γ and μ are kept this far from zero, relative to their natural sizes.
LEAST_GAMMA, LEAST_SLACK = 1e-12, 1e-12

# For a vertex, MAM hands over at this gap, since a step of it is far cheaper than a round of the LP.
VERTEX_GAP = 1e-6
# A vertex's own potentials are extreme, so blends with the best ones so far are priced too.
VERTEX_BLENDS = (0.0, 0.5, 0.9)
# Pricing is right to this share of the tolerance, and the LP keeps this many rows for each atom.
VERTEX_ACCURACY, VERTEX_ROWS = 0.01, 3
# The LPs have stalled once the gap has not fallen by this share in so many.
VERTEX_PROGRESS, VERTEX_PATIENCE = 0.01, 12
# The LP over tuples is cheaper, and takes over sooner.
VERTEX_TUPLE_GAP = 1e-5
# If the LP over tuples takes no longer than this, it follows the first one.
VERTEX_QUICK_SECONDS = 0.1

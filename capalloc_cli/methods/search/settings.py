"""What tunes the search. A unit is the step of the grid on which the banks' sizes lie."""

import math

LARGE_BUS_COUNT = 2000  # above it, the last few parts in a million are not worth their time
SLOW_SOLVE = 10  # a power flow is slow if it takes this many times a balanced one's work
COST_NOISE, VIOLATION_NOISE = 1e-9, 1e-7  # smaller relative gains are the power flow's rounding

SMALL_BUS_COUNT, TINY_BUS_COUNT = 300, 60  # up to which a proof finds the best plans; and unaided
LEADERS, FLOWS_KEPT = 8, 2  # the cheapest plans, in case one fails later; the last ones solved
MOST_LEVELS, GUARDS_PER_LEVEL = 48, 6  # into which a profile is split; rows that hold the limits

# Bounds.
NUMERICAL_MARGIN = 2e-8  # taken off each, as a share of its terms, for the power flow's error
SMALLEST_GAP, FAIR_GAP = 1e-6, 0.005  # with the work spent, the root still goes on to the latter
SAVING_BY_SCALE = 1.5  # the power of a level's load that a bank's saving there about follows
PARTS_WORK, MOST_SUBSETS = 25_000, 40  # sets of changes times a plan's work; sets of banks changed
PART_WORK_SHARE = 0.3  # of the usual, for each set but the best plan's

# The exhaustive search. Work is counted in the buses of a balanced network's power flow.
QUICK_EXHAUSTIVE_WORK, EXHAUSTIVE_WORK = 2_000_000, 20_000_000  # before the others, and after
FEW_CANDIDATES = 10  # with no more, both are tried even where the gap is met
WORK_PER_SECOND, MOST_WORK_FACTOR = 3_000_000, 5  # a time limit allows more
SOLVER_WORK, SCAN_WORK = 6000, 6000  # of making a solver; of scanning one state
BATCH_WORK, PAIRS_PER_STATE = 200_000, 20

# The dynamic programme.
MAX_UNITS_PER_BANK, GOOD_GRID_ERROR = 128, 0.005  # a finer grid is sought only for a larger error
MAX_SIZE_RATIO, MAX_OPTIONS, MAX_TRIED = 2000, 10_000, 2_000_000  # or else it is refused
MAX_QUOTA_COUNT, MAX_QUOTA_SITES = 12, 24  # a higher limit is left to its multiplier
MAX_BUDGET_STATES, FEWEST_BUDGET_STEPS = 3000, 20  # and so is a budget that needs more states
MAX_JOINT_STATES = 6000  # in one table, for it to count the sites beside one of those
MAX_QUOTA_STATES = 20_000_000  # in all tables, for them to count the sites at all
DESCENT_ROUNDS = 12
SETTLED, SETTLED_ROUGHLY = 1e-5, 1e-3  # relative change in the losses that ends a descent
HEADROOM = 1.25  # a window reaches this many times what is installed
SMALL_LATERAL = 0.25  # of the smallest bank: a large network's laterals that draw less get none
MAX_STATES, NARROW_WIDTH = 2_000_000, 48  # past so many states, windows are so many units wide
COARSE_REACH = 3  # of a finer grid's windows, in steps of the grid before

# Multipliers. A step is the logarithm of the factor by which one changes.
BALANCING_ROUNDS, RAISING_ROUNDS = 20, 30  # in which they rise and fall; and only rise
FIRST_PRICE_SHARE = 0.05  # of the cost of losses, shared among the broken limits
LARGEST_STEP, STEP_GROWTH, STEP_REVERSAL = math.log(2), 1.2, -0.5
FIRST_GROWTH, GROWTH_STEP = 0.05, 1.3  # the share by which a price is raised, and how that grows
LEAST_SITE_PRICE, SITE_PRICE_ROUNDS = 1e-8, 12  # as a share of the cost of losses; of bisection
NEW_PRICED_ROWS = 2000  # in a round

# The linear programme.
FRACTIONAL_ROUNDS, FRACTIONAL_SETTLED = 5, 2e-3  # as for a descent
MAX_VARIABLES = 80_000  # beyond this it can take minutes
ROW_ROUNDS, NEW_ROWS = 6, 30  # of adding the limits that its solution breaks
BROKEN_EXCESS = 1e-7  # the solver's own tolerance
ROW_SCALE = 1e3  # one bank moves an excess by about a thousandth
NEAR_BINDING = 2.0  # scaled slack up to which a row is kept for next time
ELASTIC_PRICE = 1e4  # times the losses, for breaking a limit by 1: there is always a solution
KNOTS = (1, 2, 3, 5, 8, 16, 64, 1 << 40)  # of a branch's parabola, in units from the reference
SETUP_PIVOTS, PIVOTS_PER_WORK = 500, 5000  # for each variable, to count its work in buses

# Tabu search. Work is counted in buses times operating points.
PATIENCE, BRIEF_PATIENCE = 45, 8  # steps with no gain; where a proof or other walks follow
EXCURSION, UPROOTING = 20, 3  # steps with no gain: to go back to the best; to move an existing bank
WALK_WORK, STEP_OVERHEAD, FEWEST_STEPS = 250_000, 150, 2
MAX_SITES, SITE_STEPS, SITE_TURNOVER = 160, 4, 5  # buses in play, steps between choices, pace
MAX_PAIRS, LEADING_OPTIONS = 60_000, 8  # of moves in a step; of an existing bank, paired with all
PRICED_PER_STEP, PRICED_IN_REGION, NEW_SOLVERS_PER_STEP = 20, 5, 2  # in each of two rankings
WATCHED_ROWS, WATCHED_SLACK, WATCHED_SLACK_ELSEWHERE = 12, 0.05, 0.002  # in the region and beyond
TENURES = (3, 5, 2, 7, 4)  # steps for which a move may not be undone; varied to break cycles
PENALTY, RESONANCE_PENALTY, STRICT_PENALTY = 10, 0.5, 1e3  # times the cost, for an excess of 1
PENALTY_STEP, PENALTY_RANGE = 1.6, 100  # the factor by which it adapts in a step, and at most
REGION_PATIENCES = (2, 10)  # the easy gains everywhere first, in case the work runs out
BINDING_SLACK = 0.005  # a limit with less has a region
FELT_SHARE = 0.05  # which is where a bank has this share of its greatest effect on that limit
MOST_STARTS = 8  # far from the best plan
HOPELESS_RATIO = 6  # a start that adds this many times what the best plan adds is dropped

# Where solves are slow.
SLOW_WALK_WORK, FEWEST_SLOW_STEPS = 3_000_000, 20
WORTHWHILE_SHARE = 2e-5  # of the cost: a smaller gain is not worth a solve
SURROGATE_ERROR = 0.05  # of its square term, by which the surrogate may overrate a plan's cost

# On a circuit's equivalent, where a batch takes little longer than one plan.
PRICED_ON_EQUIVALENT, LEAST_PATIENCE = 8, 3  # the most in each ranking
PATIENCE_AT_ONE_POINT = 20  # the least, shared among the operating points
EQUIVALENT_WALK_WORK, BUS_WORK = 300_000, 8  # of the steps with no gain; of ranking moves
STEPS_ON_EQUIVALENT, INFEASIBLE_STEP_SHARE = 16, 4  # of a walk, at least; fewer until a plan fits
TIE_SHARE, TIE_WORK = 1e-4, 1_500_000  # of the cost: OpenDSS ranks closer plans, if that is quick
TRIED_BEFORE_OPENDSS = 3  # plans that fail there, before the search goes on in OpenDSS itself
HOPELESS_EXCESS = 1e-4  # that even fractions of banks leave
TAP_LUCK_SHARE = 0.002  # of the cost: what a plan must gain to be chosen though it needs lucky taps

# Resonance.
FIRST_STEERING, MOST_GAPS = 0.01, 4  # as a share of the steepest slope; between avoided bands
SCANNED_STEP_SHARE, WORK_PER_SCANNED_BUS = 8, 120
EIGENVALUE_WORK, SHARPENED = 30_000, (8, 400)  # pairs ranked by eigenvalues, times buses squared
MODE_REACH = 1.5  # modes up to this many times the highest avoided order are followed by slopes
MATCHED_SHARE = 0.3  # a peak this close to a lossless order is taken to be that mode's

# A plan for every number of sites.
SWEEP_RANGE = 0.7  # a range of numbers reaches down to this share of its highest
SWEEP_ROUNDS = 2  # of the dynamic programme, for each range of numbers
SWEEP_BOUND_ROUNDS, SWEEP_TIGHTENINGS = 2, 3  # of the proof; and of the enclosure in each
SWEEP_CANDIDATES, SWEEP_SHORTLIST = 600, 200  # with more candidates, about so many are tried

"""What tunes the search. A unit is the step of the grid on which the banks' sizes lie."""

import math

LARGE_BUS_COUNT = 2000  # above it, the last few parts in a million are not worth their time
DEAR_SOLVE = 10  # a power flow is dear if it takes this many times a balanced one's work
COST_NOISE, VIOLATION_NOISE = 1e-9, 1e-7  # smaller relative gains are the power flow's rounding

# Every plan is priced, a batch at a time, if plans times points times buses is no more than this.
ENUMERATION_WORK, ENUMERATION_BATCH = 2_000_000, 4096

# The tree programme.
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
EXCURSION = 20  # steps with no gain, before it goes back to the best plan
WALK_WORK, REGION_WORK, STEP_OVERHEAD, FEWEST_STEPS = 250_000, 500_000, 150, 2
MAX_SITES, SITE_STEPS, SITE_TURNOVER = 160, 4, 5  # buses in play, steps between choices, pace
MAX_PAIRS = 60_000  # of moves, ranked in a step
PRICED_PER_STEP, PRICED_IN_REGION = 20, 5
WATCHED_ROWS, WATCHED_SLACK, WATCHED_SLACK_ELSEWHERE = 12, 0.05, 0.002  # in the region and beyond
TENURES = (3, 5, 2, 7, 4)  # steps for which a move may not be undone; varied to break cycles
PENALTY, STRICT_PENALTY = 10, 1e3  # times the cost, for a violation of 1, in the two rankings
PENALTY_STEP, PENALTY_RANGE = 1.6, 100  # the factor by which it adapts in a step, and at most
REGION_PATIENCES = (2, 10)  # the easy gains everywhere first, in case the work runs out
BINDING_SLACK = 0.005  # a limit with less has a region
FELT_SHARE = 0.05  # which is where a bank has this share of its greatest effect on that limit

# Local search where solves are dear.
FRUGAL_WORK, FEWEST_TRIALS = 3_000_000, 20  # at most so much work, but at least so many plans
WORK_IF_DEAR, PRICED_IF_DEAR, PATIENCE_IF_DEAR = 6_000_000, 2, 20  # of the tabu search after it
WORTHWHILE_SHARE = 1e-3  # of the saving: a smaller gain is not worth a solve
DOUBT = 2.0  # times its usual error, by which the model may underrate a plan
LIKENESS_RANGE = 0.5  # of a priced plan's squared distance from the best: how far its error holds

# A plan for every number of sites.
SWEEP_RANGE = 0.7  # a range of numbers reaches down to this share of its highest
SWEEP_ROUNDS = 2  # of the tree programme, for each range of numbers
SWEEP_BOUND_ROUNDS, SWEEP_TIGHTENINGS = 2, 3  # of the proof; and of the enclosure in each
SWEEP_CANDIDATES, SWEEP_SHORTLIST = 600, 200  # with more candidates, about so many are tried

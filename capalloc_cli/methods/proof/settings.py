"""Values that set how tight the bound is and how long it takes, never whether it holds."""

# Work is counted in buses: for each relaxation, those of the network and this overhead, times its
# periods. Each further operating point adds a share of one: the first few more than the rest.
OVERHEAD_BUSES = 100
FEW_POINTS, WORK_PER_FIRST_POINT, WORK_PER_POINT = 2, 0.45, 0.05
LARGE_NETWORK_WORK = 40_000
HOPEFUL_GAP = 0.15  # so much more with a diagram, once the gap is under this

# A node has more rounds while each leaves at most this share of its states, or closes this share
# of its gap.
NODE_ROUNDS = 3
STATES_LEFT_SHARE, GAP_CLOSED_SHARE = 0.85, 0.2
# Tables of few states are worked out even if the bound without them will do; too many, never.
FEW_STATES, MAX_STATES = 2_000_000, 60_000_000
PROHIBITIVE_PRICE = 1e6  # times the best cost: any excess over a limit then outweighs the costs
COLLAPSED_PU = 0.6  # an enclosure that reaches below this has its widest window cut first
WHOLE_UNIT_TOLERANCE = 1e-3  # a relaxed total nearer than this to a whole unit is not split at

# The enclosure.
ENCLOSURE_PASSES = 2  # in each round; more, up to a limit, while each leaves at most this share
# of the voltages' range at some operating point.
MOST_ENCLOSURE_PASSES, WIDTH_LEFT_SHARE = 20, 0.95
INDUCTION_STEPS = 40
INDUCTION_MARGIN = 1e-3  # lets the iteration for the currents' upper ends overtake its limit
REACTANCE_RATIOS = (0.0, 0.5, 1.0, 2.0, 4.0, 16.0, 64.0)  # x/r, tried in bounding Σ x·l by Σ r·l
TRIED_RATINGS, RISE_STEPS = 24, 3  # in ruling out ratings that are too dear
LOSS_CAP_SHARE = 1.3  # there, of what the ceiling leaves: the cap on a period's losses
POOR_GAP, COST_CUTS = 0.05, 8  # past this gap, a round starts by ruling them out up to so often
ADJOINT_STEPS = 400

# Centring is tried when less of the curvature than this is kept and the gap is over this.
POOR_CURVATURE, WIDE_GAP = 0.7, 0.003
CENTRING_STEPS_PER_BANK = 8
MAX_CENTRING_STATES = 20_000_000

# The most of a branch's square to charge: for its |y|²/v, its Im(y), and the rise that it causes.
# Their sum must stay under 1.
SQUARE_SHARE, REACTIVE_SHARE, RISE_SHARE = 0.2, 0.2, 0.15
LEAST_RISE_SHARE = 1e-9
NEAR_REACH = 0.8  # of a branch's own flow
USUAL_SPREAD = 0.02  # the share of a term that the others' Im(y) tends to take
USUAL_REACH_IN_BANKS = 3
LEAST_REACH = 0.1  # a branch that would cut every reach to less of the usual is boxed
HARMLESS_DRIFT_IN_BANKS = 1e-4  # so is one that can move the reactive flows by no more
LEAST_SCALE_IN_BANKS = 1e-6

# Impedance banks' parabolas are used instead if they keep this share of the squares at the windows'
# ends, and the weight that they lend costs at most that share of the rest.
LEAST_KEPT, LENT_SHARE = 0.4, 0.01

# The joint programme. Its work is counted in pairs of states.
SLACK_IN_BANKS = 8  # above SMALL_BUS_COUNT, it is used only once the gap is this many banks' price
MAX_SCHEDULES = 5000  # of one bus, before those of equal ratings are merged
MAX_BUDGET_STEPS = 1000  # for a budget to be counted in the states and not priced
MAX_PAIRS = 12_000_000  # in one pass
RETRY_SHARE = 0.6  # of the size at which a pass took more
PAIRS_PER_WORK, EDGES_PER_PAIR, WORK_PER_BUS = 100, 6, 3
FINEST_NEED = 1e-7  # labels that differ by less in v are merged
STEEPEST_DROP_FALL = 0.9  # past this, a branch's drop is taken from the enclosure
SWEPT_POINTS = 3  # in one round
PLANS_PER_ROUND, NEAR_BEST = 12, 0.003  # so many are priced if the first is within this of the best
MOST_RIVALS, MIXING_STEPS = 20, 30
LEAST_PART = 1e-3  # of the mix, for a cut to count as parting it
MOSTLY_LOST = 0.6  # of the curvature
REPAIRS, REPAIR_GAP = 6, 0.03  # walks from the relaxations' plans, while the gap is over this
FIRST_REPAIR_GAP = 0.08  # or, before there is a diagram, over this
SWEPT_AT_ONCE = 100_000  # edges; more are first thinned by prices, while the gap is that wide
# Switched banks under a binding voltage limit have no other way to a fair gap. On a small network
# they get so many times the pairs, the labels for each state, and the work until it is reached.
SWITCHED_FACTOR = 5

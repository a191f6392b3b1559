"""Values that set how tight the bound is and how long it takes, never whether it holds."""

# Work is counted in buses: for each relaxation, those of the network and this overhead, times the
# mean of its periods and operating points.
OVERHEAD_BUSES = 100
WORK = 100_000
LARGE_NETWORK_WORK = 40_000
CHEAPEST_PLAN_WORK = 50_000  # spent aiming at SMALLEST_GAP where a limit binds on fixed banks
SMALLEST_GAP = 1e-6
FAIR_GAP = 0.005  # with the work spent, the root's rounds still go on down to this
POLISH_PATIENCE = 45  # steps of local search with no gain, where the tree programme is not enough

# A node has more rounds while each leaves at most this share of its states, or closes this share
# of its gap.
ROOT_ROUNDS, NODE_ROUNDS = 10, 3
STATES_LEFT_SHARE, GAP_CLOSED_SHARE = 0.85, 0.2
# Tables of few states are worked out even if the bound without them will do; too many, never.
FEW_STATES, MAX_STATES = 2_000_000, 60_000_000
PROHIBITIVE_PRICE = 1e6  # times the best cost: any excess over a limit then outweighs the costs
WHOLE_UNIT_TOLERANCE = 1e-3  # a relaxed total nearer than this to a whole unit is not split at

# The enclosure.
ENCLOSURE_PASSES = 2  # in each round
INDUCTION_STEPS = 40
INDUCTION_MARGIN = 1e-3  # lets the iteration for the currents' upper ends overtake its limit
REACTANCE_RATIOS = (0.0, 0.5, 1.0, 2.0, 4.0, 16.0, 64.0)  # x/r, tried in bounding Σ x·l by Σ r·l
TRIED_RATINGS = 24  # in ruling out ratings that are too dear
ADJOINT_STEPS = 400

# Centring is tried when less of the curvature than this is kept and the gap is over this.
POOR_CURVATURE, WIDE_GAP = 0.7, 0.003
CENTRING_STEPS_PER_BANK = 8
MAX_CENTRING_STATES = 20_000_000

# The most of a branch's square to charge: for its |y|²/v, its Im(y), and the rise that it causes.
# Their sum must stay under 1.
SQUARE_SHARE, REACTIVE_SHARE, RISE_SHARE = 0.2, 0.2, 0.15
LEAST_RISE_SHARE = 1e-9
LOOSE_VOLTAGE = 1.12  # the enclosure's highest v over the reference's, past which a rise is charged
NEAR_REACH = 0.8  # of a branch's own flow
USUAL_SPREAD = 0.02  # the share of a term that the others' Im(y) tends to take
USUAL_REACH_IN_BANKS = 3
LEAST_REACH = 0.1  # a branch that would cut every reach to less of the usual is boxed
HARMLESS_DRIFT_IN_BANKS = 1e-4  # so is one that can move the reactive flows by no more
LEAST_SCALE_IN_BANKS = 1e-6

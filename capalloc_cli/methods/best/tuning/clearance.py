"""What tunes the search for a plan that keeps clear of resonance and of large voltage steps."""

FIRST_TIME_SHARE = 0.4  # of a time limit, for each search that leaves these limits out
MOST_ARRANGEMENTS = 5  # of the existing banks, each searched in turn

# Every plan is priced if plans times points times the work of a case is no more than this.
ENUMERATION_WORK, ENUMERATION_BATCH = 2_000_000, 4096
MOST_SCANNED, SCANNED_BATCH = 3000, 16  # of those plans, from the cheapest up

# Prices on resonance, as shares of the steepest slope of the losses.
PRICE_ROUNDS, FIRST_PRICE, PRICE_GROWTH = 24, 0.01, 1.25
MOST_GAPS = 4  # between the avoided bands, that the first resonance is steered into
HOPELESS_RATIO = 6  # a start that adds this many times what the best plan adds is dropped

# Tabu search on the model.
STEPS, PATIENCE = 120, 30  # of one walk, at most, and with no gain
STEP_WORK = 6_000  # steps times buses in use, so that walks are short where scans are slow
FLOW_WORK, FEWEST_FLOWS = 30_000_000, 8  # plans priced in one walk, by their work
REMODEL_STEPS = 12
MAX_SITES = 150  # buses in play
MAX_PAIRS, MAX_FIRST_MOVES = 20_000, 120  # ranked by slopes in a step
RANKED_WORK, RANKED = 30_000, (8, 800)  # pairs ranked again by eigenvalues, times buses squared
SCANNED = 3  # in a step, of the plans that would be the best yet
WATCHED_ROWS, WATCHED_SLACK = 16, 0.05
EDGE_EXCESS = 0.004  # up to which the model may be wrong about a plan on the edge of a limit
MATCHED_SHARE = 0.3  # a peak this close to a lossless order is taken to be that mode's
TENURES = (3, 5, 2, 7, 4)  # steps for which a move may not be undone
PENALTY, PENALTY_STEP, PENALTY_RANGE = 0.5, 1.5, 200  # times the cost, for an excess of 1
ROW_WEIGHT = 10  # of an excess in per unit of voltage, against one in the share of an order

"""What tunes the search that moves and removes existing banks.

Work is counted as `Solver.case_work` does: about the buses of one balanced power flow.
"""

# Shares of the time that is left: for the search that keeps every bank, then for the changes.
KEEPING_TIME_SHARE, CHANGING_TIME_SHARE = 0.4, 0.6

# Every plan is priced if that is no more work than this; each set of changes costs some as well.
ENUMERATION_WORK, CHOICE_WORK = 6_000_000, 6000
MOST_ENUMERATED = 3000  # plans of new banks

# The model.
WATCHED_ROWS, WATCHED_SLACK = 24, 0.08  # limits that it holds, of those with no more slack
PENALTIES = (3.0, 1e3)  # times the cost, for a violation of 1: first to cross limits, then to keep
RULE_PENALTY = 1e6  # the same for the rules on banks
MOST_COUNTS = 6  # different numbers of one size that are tried on a bus
TAKEOVERS = 3  # places of other banks at which each existing bank is tried
MODEL_WORK, MODEL_CALL_WORK = 25_000_000, 2000  # in buses, for one round; and a call's overhead
LEAST_GAIN = 1e-9  # relative

# Power flows. Between the two numbers, as many are run as the work allows.
ROUNDS, ROUND_GAIN = 6, 1e-6  # each from the best plan so far, while they gain this share
TRIAL_WORK, TRIALS = 1_500_000, (3, 10)  # sets of changes priced in a round
FEWER_FAR_TRIALS = 2  # from the start with every bank removed
CORRECTIONS = 3  # of each, by the model taken at that plan
FULL_SEARCH_WORK, FULL_SEARCHES = 8000, (1, 4)  # sets whose new banks get the full search
QUICK_GAP, QUICK_SHARE = 0.5, 0.05  # its gap and share of the usual work, so that it proves little

# The bound takes a proof for each set of banks that are kept, or for each set of changes.
MOST_PROOFS, MOST_PROOF_WORK = 40, 25_000  # and so many proofs times the work of one plan
QUICK_TIME_SHARE, PART_SHARE = 0.3, 0.3  # of a part's time to a quick bound; of the usual work
GAP_MARGIN = 0.9  # of the gap at which a proof is just good enough

"""The defaults that the command line and the API share, and how much work the methods may do."""

from dataclasses import dataclass

DEFAULT_GAP = 1e-3
DEFAULT_TOLERANCE = 1e-6  # of --check
MAX_FRONTIER_ROWS = 1000


@dataclass(frozen=True)
class Settings:
    """Limits on the methods' effort. They decide how good a plan or a bound is, never its truth.

    Work is counted, not timed, so that results repeat. Its unit is one bus of a balanced network's
    power flow.
    """

    # The search.
    patience: int = 45  # steps with no gain that end a tabu search
    walk_work: int = 250_000  # for one tabu search; with 0 there is none
    quick_exhaustive_work: int = 2_000_000  # for trying every plan, before the other methods
    exhaustive_work: int = 20_000_000  # and after them
    changes_work: int = 25_000  # the sets of changes that get a bound each, times a plan's work
    most_states: int = 2_000_000  # of the dynamic programme; with more, its ranges are narrowed
    most_counted_sites: int = 24  # a higher limit on sites is left to its multiplier
    most_counted_states: int = 20_000_000  # and so is one for which the tables would be larger
    most_variables: int = 80_000  # of the linear programme, beyond which it can take minutes
    most_levels: int = 48  # into which a profile is split
    check_rows_per_level: int = 6  # the rows of a profile at which the search holds the limits
    tap_luck_share: float = 0.002  # of its cost, that a plan must gain if it needs lucky taps
    sweep_candidates: int = 600  # with more, the frontier tries a shortlist
    sweep_shortlist: int = 200
    seconds_after_interrupt: float = 2.0  # for the search, if Ctrl-C stops the heuristic before it
    # After this many searches of one feeder, a portfolio lowers its budget by a larger share each
    # time. That may pass over a plan, but leaves the bound true.
    fine_searches: int = 32
    coarse_step: float = 1 / 32

    # The proof.
    proof_work: int = 100_000  # after which it stops, unless a time limit renews it
    cheapest_plan_work: int = 60_000  # aimed at no gap at all, where a limit binds or banks switch
    diagram_work_factor: int = 5  # on those two, once the proof uses a decision diagram
    root_rounds: int = 10  # the most rounds of bounding before the first branching
    labels_per_table: int = 600  # in the voltage sweep of a decision diagram; more are merged
    loose_voltage: float = 1.12  # a range of |V|² is loose if it reaches this times the reference's
    parabola_buses: int = 300  # up to which constant-impedance banks get their sharper bound
    least_weight: float = 0.02  # of a branch in that bound, as a share of that of its impedance

    # The solvers.
    kept_copy_nodes: int = 1500  # up to this size, one copy of a circuit serves solve after solve
    circuit_chunk_cases: int = 200  # the most that OpenDSS solves between two reports of progress
    load_groups: int = 48  # of a circuit's reduced equivalent

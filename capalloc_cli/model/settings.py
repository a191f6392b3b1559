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

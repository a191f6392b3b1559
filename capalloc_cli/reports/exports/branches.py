"""What MATPOWER's and pandapower's branches cannot hold, and what stands in for it."""

from collections.abc import Iterator

import numpy as np

from capalloc_cli.model.arrays import Bools, Complexes, Floats
from capalloc_cli.model.network import Branches, Network
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.model.words import counted

# Below this, rounding in an admittance matrix keeps Newton's method from its usual tolerance.
LEAST_IMPEDANCE_PU = 1e-7


def solvable_impedance_pu(branches: Branches) -> Complexes:
    """Reactance is added, not resistance, so that the stand-in loses nothing itself."""
    impedance = branches.impedance_pu
    raised = impedance.real + 1j * LEAST_IMPEDANCE_PU
    return np.where(np.abs(impedance) < LEAST_IMPEDANCE_PU, raised, impedance)


def raised_notes(raised: Bools) -> Iterator[str]:
    if raised.any():
        yield (
            f"A reactance of {LEAST_IMPEDANCE_PU:g} pu on 1 MVA is given to "
            f"{counted(int(raised.sum()), 'branch')} of zero or almost zero impedance."
        )


def apparent_rating_pu(branches: Branches) -> Floats:
    """The lowest rating in kVA or in amperes, the latter at 1 pu; inf where there is none."""
    current = np.minimum(branches.max_from_current_pu, branches.max_to_current_pu)
    return np.minimum(branches.max_apparent_pu, current)


def leftover_admittance_pu(network: Network, held_pu: Complexes) -> Complexes:
    """Per bus, the branches' shunt admittance beyond `held_pu` at each end of each branch."""
    branches = network.branches
    leftover = network.buses.stub_admittance_pu.copy()
    at_from = (branches.from_admittance_pu - held_pu) / np.abs(branches.ratio) ** 2
    np.add.at(leftover, branches.from_bus, at_from)
    np.add.at(leftover, branches.to_bus, branches.to_admittance_pu - held_pu)
    return leftover


def leftover_notes(snapshot: Snapshot, leftover_pu: Complexes) -> Iterator[str]:
    if leftover_pu.any():
        shunt_kw = snapshot.shunt_loss_kw(leftover_pu)
        yield (
            "Shunt admittance that the format's branches cannot hold, as of no-load losses or "
            f"open-ended lines, is written as bus shunts. They draw {shunt_kw:,.3f} kW, so the "
            f"branches alone lose {snapshot.loss_kw - shunt_kw:,.3f} kW."
        )

"""OpenDSS's own harmonic solution: the voltage that a positive-sequence ampere raises at a bus."""

import tempfile

import numpy as np
import opendssdirect

_POSITIVE = np.exp(2j * np.pi / 3 * np.arange(3)) / 3


def balanced_script(study, plan):
    """A network of lines at one voltage, with no earth return. Its loads are left out."""
    network, kv = study.network, study.grid.base_kv[0]
    branches, ohm = network.branches, kv**2
    source = np.nan_to_num(network.sources.short_circuit_impedance_pu[0], nan=0) * ohm + 1e-7j
    script = [
        f"New Circuit.c bus1=b{network.sources.bus[0]} basekv={kv} "
        f"Z1=[{source.real} {source.imag}] Z0=[{source.real} {source.imag}]"
    ]
    for at, series in enumerate(branches.impedance_pu * ohm):
        charging = 2e6 * branches.to_admittance_pu[at].imag / ohm
        script.append(
            f"New Line.l{at} bus1=b{branches.from_bus[at]} bus2=b{branches.to_bus[at]} rg=0 xg=0 "
            f"r1={series.real} r0={series.real} x1={series.imag} x0={series.imag} "
            f"b1={charging} b0={charging}"
        )
    script += [
        f"New Capacitor.c{at} bus1=b{study.grid.bus_index[bank.bus]} kv={kv} "
        f"kvar={bank.kvar * bank.count}"
        for at, bank in enumerate(plan.banks)
    ]
    return script


def impedance_in_opendss(commands, bus, orders, *, loads=False):
    """In ohms, per order. With `loads`, each is a resistance beside an inductance."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    with tempfile.TemporaryDirectory() as folder:  # it saves the fundamental's voltages
        dss.Basic.DataPath(folder)
        return _scan(dss, commands, bus, orders, loads)


def _scan(dss, commands, bus, orders, loads):
    for command in [
        *commands,
        "Set MaxIterations=300 MaxControlIter=200 Tolerance=1e-7",
        "Solve",
        "Set ControlMode=off",
    ]:
        dss.Text.Command(command)
    dss.Text.Command("New Spectrum.none numharm=1 harmonic=[1] %mag=[100] angle=[0]")
    dss.Text.Command(
        "BatchEdit Load..* " + ("%SeriesRL=0 spectrum=none" if loads else "enabled=no")
    )
    for kind in ("Generator", "PVSystem", "Storage"):
        dss.Text.Command(f"BatchEdit {kind}..* enabled=no")
    listed = " ".join(map(str, orders))
    dss.Text.Command(
        f"New Spectrum.scan numharm={len(orders)} harmonic=[{listed}] "
        f"%mag=[{'100 ' * len(orders)}] angle=[{'0 ' * len(orders)}]"
    )
    dss.Text.Command(f"New Isource.scan bus1={bus}.1.2.3 amps=1 scantype=positive spectrum=scan")
    dss.Text.Command("Solve")
    dss.Text.Command("Set Mode=harmonics")
    found = []
    for order in orders:
        dss.Text.Command(f"Set Harmonics=[{order}]")
        dss.Text.Command("Solve")
        dss.Circuit.SetActiveElement("Isource.scan")
        volts = np.array(dss.CktElement.Voltages()).view(complex)[:3]
        found.append(abs(volts @ _POSITIVE))
    return np.array(found)

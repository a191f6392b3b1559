"""Profiles as meters and control rooms export them."""

import io
import re
import shlex
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.model.errors import InputError
from capalloc_cli.model.plan import Plan
from capalloc_cli.readers.findings import first_choice
from capalloc_cli.readers.tables.profile import read_profile
from capalloc_cli.reports.case_file import case_to_yaml
from tests.support.loading import FEEDER, load_text, refusal

START = datetime(2023, 1, 11)
KW = [400 + 100 * (hour % 5) for hour in range(72)]
SCALES = [kw / 800 for kw in KW]


def stamps(count, minutes=60, start=START):
    return [start + timedelta(minutes=minutes * step) for step in range(count)]


def export(header, line, times=None, values=KW):
    pairs = zip(times or stamps(len(values)), values, strict=True)
    return "\n".join([header, *(line(time, value) for time, value in pairs)]) + "\n"


def iso(times, values, header="time,kW"):
    return export(header, "{},{}".format, times, values)


def read(text, **keys):
    return read_profile(text.encode(), "meter.csv", **keys)


LAYOUTS = {
    "named": ("Read time,ORCHARD_MW", lambda t, kw: f"{t},{kw / 1000}"),
    "unnamed": ("ts,value", lambda t, kw: f"{t.isoformat()}Z,{kw}"),
    "no header": ("", lambda t, kw: f"{t:%Y/%m/%d %H:%M},{kw}"),
    "american": ("When,F7", lambda t, kw: f"{t:%m/%d/%Y %I:%M %p},{kw}"),
    "european": ("Datum;Zeit;Wert", lambda t, kw: f"{t:%d.%m.%y;%H:%M};{kw},0"),
    "month name": ("Stamp\tAmps", lambda t, kw: f"{t:%d-%b-%Y %H:%M:%S}\t{kw}"),
    "tabs": ("Read time\tLoad (kW)\tPower factor", "{}\t{}\t0.9".format),
    "spaced": ("Time Load", lambda t, kw: f"{t} {kw}"),
    "hour ending": ("Date,HE,F7", lambda t, kw: f"{t:%Y-%m-%d},{t.hour + 1},{kw}"),
    "parts": ("Year,Month,Day,Hour,F7", lambda t, kw: f"{t:%Y,%m,%d,%H},{kw}"),
    "compact": ("timestamp,F7", lambda t, kw: f"{t:%Y%m%d%H%M},{kw}"),
    "unix": ("time,F7", lambda t, kw: f"{(t - datetime(1970, 1, 1)).total_seconds():.0f},{kw}"),
    "interval": ("Day,Span,F7", lambda t, kw: f"{t:%Y-%m-%d,%H:00 - %H:59},{kw}"),
    "preamble": ("Meter,1045\nFrom,2023-01-11\n\nTime,F7\n,kW", "{},{}".format),
    "meter number": ("Meter,Time,Usage,Flag", "1045,{},{},A".format),
    "numbered meter": ("Time,1045", "{},{}".format),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_only_measurement_is_the_load_and_newest_first_is_turned(layout):
    table = read(export(*LAYOUTS[layout], stamps(72)[::-1], KW[::-1]), hours_per_row=100)
    assert table.profile.scale.tolist() == pytest.approx(SCALES)
    assert table.step_hours == 1
    assert "from 2023-01-11 00:00 to 2023-01-13 23:00" in table.notes[-1]


def test_a_row_for_each_day():
    header = "Date," + ",".join(f"H{hour + 1}" for hour in range(24))
    days = [f"2023-01-{11 + d}," + ",".join(map(str, KW[24 * d : 24 * d + 24])) for d in range(3)]
    table = read("\n".join([header, *days]), hours_per_row=100)
    assert (table.profile.scale.tolist(), table.step_hours) == (SCALES, 1)


def test_dates_alone_leave_the_rows_as_they_come():
    table = read(export("Date,kW", "{:%Y-%m-%d},{}".format), hours_per_row=100)
    assert (table.profile.scale.tolist(), table.step_hours) == (SCALES, None)


def test_a_workbooks_dates():
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [("Time", "F7"), *zip(stamps(72, 15)[::-1], KW[::-1], strict=True)]:
        book.active.append(row)
    book.save(content)
    table = read_profile(content.getvalue(), "meter.xlsx", hours_per_row=100)
    assert (table.profile.scale.tolist(), table.step_hours) == (SCALES, 0.25)


def test_energy_per_interval_and_running_totals():
    bases = {"load_base_kw": 800, "reactive_base_kvar": 200, "hours_per_row": 100}
    text = export("Time,kWh,kVARh", lambda t, kw: f"{t},{kw / 4},{kw / 4 - 125}", stamps(72, 15))
    profile = read(text, **bases).profile
    assert profile.scale.tolist() == SCALES
    assert profile.reactive_scale.tolist() == [(kw - 500) / 200 for kw in KW]
    register = iso(stamps(72, 15), 9000 + np.cumsum(KW) / 4, "Time,kWh")
    assert read(register, **bases).profile.scale.tolist()[1:] == SCALES[1:]


def test_a_change_of_interval_makes_no_false_peak():
    times = stamps(30) + stamps(60, 15, START + timedelta(hours=29, minutes=15))
    text = iso(times, [800] * 30 + [200] * 60, "Time,kWh")
    scale = read(text, load_base_kw=800, hours_per_row=1).profile.scale
    assert (scale.max(), np.median(scale)) == (1, 1)


@pytest.mark.slow
def test_clock_changes_are_neither_gaps_nor_repeats():
    summer = (datetime(2023, 3, 26, 2), datetime(2023, 10, 29, 2))
    utc = stamps(8760, start=datetime(2023, 1, 1))
    local = [t + timedelta(hours=summer[0] <= t < summer[1]) for t in utc]
    table = read(iso(local, range(1000, 9760)))
    assert table.profile.hours.tolist() == [1] * 8760
    assert (np.diff(table.profile.scale) > 0).all()
    assert "clock change" in str(table.notes)
    assert "gap" not in str(table.notes)


def test_a_season_metered_twice_or_with_gaps_counts_once():
    times = stamps(4 * 546, 360, datetime(2021, 1, 1))
    values = [1000 if time.month <= 6 else 500 for time in times]
    values[800:840] = ["n/a"] * 40
    table = read(iso(times, values))
    hours, scale = table.profile.hours, table.profile.scale
    assert (hours[scale == 1].sum(), hours.sum()) == pytest.approx((181 * 24, 8760))
    assert "1 gap of 240 h in all, the longest after 2021-07-19 18:00" in str(table.notes)


def test_two_meters_in_one_column_are_refused_and_a_copied_row_is_not():
    times = stamps(72)
    assert "row 74: has the time of row 2" in refusal(read, iso(times * 2, KW + KW[::-1]))
    assert len(read(iso(times * 2, KW * 2), hours_per_row=1).profile.scale) == 72


def test_picked_columns_are_added_up_and_the_rest_ignored():
    text = export("Time,A kW,B MW,PF,Junk kW", lambda t, kw: f"{t},{kw / 2},{kw / 2000},0.8,x")
    keys = {"load_column": ["a kw", "3"], "reactive_column": "PF", "load_base_kw": 400}
    profile = read(text, hours_per_row=1, **keys).profile
    assert profile.scale.tolist() == pytest.approx([kw / 400 for kw in KW])
    assert profile.reactive_scale.tolist() == pytest.approx(profile.scale.tolist())


@pytest.mark.parametrize(
    ("header", "overrides"),
    [
        ("Time,F7_MW,F8_MW", []),
        ('Time,"North: a, #1 <kW>",Temperature', []),
        ("Time,kW,kW", []),
        ("Time,Load (kW),Rooftop output (kW)", []),
        ("Time,F7,F8", ["profile.load_column=F9"]),
        ("", []),
    ],
)
def test_the_suggested_options_settle_everything(tmp_path, header, overrides):
    (tmp_path / "meter.csv").write_text(export(header, lambda t, kw: f"{t},{kw},{kw % 7}"))
    case = FEEDER + "profile: meter.csv\n"
    message = refusal(load_text, tmp_path, case, overrides=overrides)
    assert re.search(r"\[load\].*\n +2023-01-11 00:00:00 +400 +1\n", message)
    words = shlex.split(message.rpartition("try the options")[2])
    loaded = load_text(tmp_path, case, overrides=[*overrides, *map(first_choice, words[1::2])])
    assert loaded.study.profile.scale.tolist() == SCALES
    assert loaded.study.profile.hours.sum() == pytest.approx(8760, rel=1e-5)


def test_a_reactive_column_scales_kvar_apart(tmp_path):
    (tmp_path / "meter.csv").write_text("kW,kvar,hours\n1000,350,3000\n500,700,5000\n")
    loaded = load_text(tmp_path, FEEDER + "profile: meter.csv\n")

    def cost(loaded):
        return Evaluator(loaded.study).evaluate(Plan()).loss_cost

    half_kvar = FEEDER.replace("250", "125").replace("450", "225") + "levels: [{hours: 3000}]"
    half_kw = FEEDER.replace("400", "200").replace("600", "300") + "levels: [{hours: 5000}]"
    expected = sum(cost(load_text(tmp_path, text)) for text in (half_kvar, half_kw))
    assert cost(loaded) == pytest.approx(expected)
    assert load_text(tmp_path, case_to_yaml(loaded)).input_hash == loaded.input_hash


def test_a_profile_named_by_set_is_looked_for_in_the_working_folder(tmp_path, monkeypatch):
    (cases := tmp_path / "cases").mkdir()
    (tmp_path / "day.csv").write_text(iso(stamps(24, 30), KW[:24]))
    monkeypatch.chdir(tmp_path)
    overrides = ["profile=day.csv", "profile.hours_per_row=365"]
    assert load_text(cases, FEEDER, overrides=overrides).study.profile.step_hours[0] == 0.5
    with pytest.raises(InputError, match="no such file"):
        load_text(cases, FEEDER + "profile: day.csv\n")


@pytest.mark.parametrize(("rows", "step"), [(SCALES[:24], 1), (sorted(SCALES[:24]), None)])
def test_a_typical_day_is_in_time_order_and_a_duration_curve_is_not(tmp_path, rows, step):
    loaded = load_text(tmp_path, FEEDER + f"profile: {{rows: {rows}, hours_per_row: 365}}\n")
    steps = loaded.study.profile.step_hours
    assert (steps if steps is None else steps[0]) == step

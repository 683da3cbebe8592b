"""The reader of laboratories' files."""

import columns
import measurements
import numpy as np
import pytest

PLAIN = "wait_ns,signal\n50,0.25\n1250,-1.5e-3\n"
SEMICOLONS = "wait_ns;signal\n50;0,25\n1250;-1,5E-03\n"


def read(tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return measurements.read(path)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\r\n,,,\r\n"),
        PLAIN.replace(",", "   "),
        PLAIN.replace("1250", '"1,250"'),
        SEMICOLONS,
        SEMICOLONS.replace("1250", "1.250"),
        ("sep=;\nMessung für Qubit 3;\n\n" + SEMICOLONS).encode("cp1252"),
        'wait_ns,signal\n"50","0,25"\n"1 250","−0,0015"\n',
    ],
)
def test_every_spelling_reads_the_same(tmp_path, content):
    names, (x, y), _ = read(tmp_path, content)
    assert (names, x.tolist(), y.tolist()) == (["wait_ns", "signal"], [50, 1250], [0.25, -0.0015])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no row"),
        (b"PK\x03\x04", "workbook"),
        (PLAIN + "60,\n", "line 4"),
        (PLAIN.replace("0.25", "n/a"), "line 2"),
        (PLAIN.replace("\n50", "\n#DIV/0!"), "line 2"),
        ("1;0,5\n2;0.5\n", "mixed"),
        ("1,250;3\n2,500;4\n", "thousands"),
    ],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, content, cause):
    with pytest.raises(measurements.Unreadable, match=cause):
        read(tmp_path, content)


WAITS = 0.25 * np.arange(1, 13)
SIGNAL = np.round(np.cos(3 * WAITS), 4)


def table(tmp_path, header, row):
    rows = [row.format(i=i, t=t, y=y) for i, (t, y) in enumerate(zip(WAITS, SIGNAL, strict=True))]
    return read(tmp_path, "\n".join([header, *rows]))


@pytest.mark.parametrize(
    ("header", "row", "unit", "has_errors"),
    [
        ("# wait_us,signal", "{t},{y}", 1e3, False),
        ("# wait_us,signal", "{t} {y}", 1e3, False),
        ("# Qubit 3, T1 = 30 ms\n# wait_us signal", "{t} {y}", 1e3, False),
        ("wait (us) signal", "{t} {y}", 1e3, False),
        ("wait us signal", "{t} {y}", 1e3, False),
        ("Delay time [ms] Excited population", "{t} {y}", 1e6, False),
        ("time (seconds),signal", "{t},{y}", 1e9, False),
        ("delay in Microseconds,P1", "{t},{y}", 1e3, False),
        ("t / µs;signal", "{t};{y}", 1e3, False),
        ("delayNs,signal", "{t},{y}", 1, False),
        ("wait,signal\nus,a.u.", "{t},{y}", 1e3, False),
        ("# waits are in us\nwait,signal", "{t},{y}", 1e3, False),
        ("# rep_delay_us = 250\n# T1 (us): 35\ntime,signal", "{t},{y}", None, False),
        ("# time_unit=us\ntime,signal", "{t},{y}", 1e3, False),
        ("# Ramsey fringe, delay in us", "{t},{y}", 1e3, False),
        ("wait_us,signal\n# cooled, then run", "{t},{y}", 1e3, False),
        ("time,sigma_z,err", "{t},{y},0.01", None, True),
        ("wait_us,signal\n-,-", "{t},{y}", 1e3, False),
        ("wait_time,signal", "{t},{y}", None, False),
        (",wait_ns,signal", "{i},{t},{y}", 1, False),
        ("index,wait_ns,signal,sigma", "{i},{t},{y},0.01", 1, True),
        ("", "{i},{t},{y}", None, False),
        ("", "{t},{y},0.01", None, True),
        ("P1,wait_ns", "{y},{t}", 1, False),
        ("", "{y},{t}", None, False),
        ("std,P1,tau_ps", "0.01,{y},{t}", 1e-3, True),
    ],
)
def test_columns_and_units(tmp_path, header, row, unit, has_errors):
    found = table(tmp_path, header, row)
    x, y, errors = columns.roles(found, None, None, None)
    assert (found.columns[x].tolist(), found.columns[y].tolist()) == (list(WAITS), list(SIGNAL))
    assert columns.time_unit(found, x) == unit and (errors is not None) == has_errors


@pytest.mark.parametrize("name", ["wait (cycles)", "delay_dt", "t (10 ns)", "wait_4ns", "t [æs]"])
def test_a_unit_that_is_not_understood_stops_the_script(tmp_path, name):
    with pytest.raises(measurements.Unreadable, match="--unit"):
        columns.time_unit(table(tmp_path, f"{name},signal", "{t},{y}"), 0)


def test_columns_that_cannot_be_told_apart_need_the_flags(tmp_path):
    found = table(tmp_path, "wait,I,Q", "{t},{y},{y}")
    with pytest.raises(measurements.Unreadable, match="--y-column"):
        columns.roles(found, None, None, None)
    assert columns.roles(found, None, "Q", None) == (0, 2, None)
    assert columns.roles(found, "1", "2", "3") == (0, 1, 2)
    with pytest.raises(measurements.Unreadable, match="cannot tell"):  # decimal commas
        columns.roles(read(tmp_path, "1,5,0,25\n2,5,0,5\n"), None, None, None)


def test_whole_waits_are_not_taken_for_an_index(tmp_path):
    assert columns.roles(table(tmp_path, ",signal,err", "{i},{y},0.01"), None, None, None) == (
        0,
        1,
        2,
    )


def test_a_decimal_comma_after_whole_waits_is_not_taken_for_errors(tmp_path):
    found = read(tmp_path, "50,3120,4\n100,2980,7\n150,2200,1\n")
    with pytest.raises(measurements.Unreadable, match="decimal comma"):
        columns.roles(found, None, None, None)
    assert columns.roles(found, "1", "2", "3") == (0, 1, 2)

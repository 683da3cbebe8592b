"""The reader of two-column files."""

import measurements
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
    names, x, y = read(tmp_path, content)
    assert (names, x.tolist(), y.tolist()) == (["wait_ns", "signal"], [50, 1250], [0.25, -0.0015])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no row"),
        (b"PK\x03\x04", "workbook"),
        (PLAIN + "60,\n", "line 4"),
        (PLAIN.replace("0.25", "n/a"), "line 2"),
        (PLAIN.replace("\n50", "\n#DIV/0!"), "line 2"),
        ("1,5,0,25\n2,5,0,5\n", "exactly two"),
        ("1;0,5\n2;0.5\n", "mixed"),
        ("1,250;3\n2,500;4\n", "thousands"),
    ],
)
def test_what_cannot_be_read_names_its_cause(tmp_path, content, cause):
    with pytest.raises(measurements.Unreadable, match=cause):
        read(tmp_path, content)

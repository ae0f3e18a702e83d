"""Text and tables as people save them."""

import numpy as np
import pytest
from launching import shared_file

from pde_m3c.errors import InputError
from pde_m3c.readers.arrays import read_array
from pde_m3c.readers.images import read_image
from pde_m3c.readers.meshes import read_mesh_data
from pde_m3c.readers.tables import read_table
from pde_m3c.readers.text import read_text

CLEAN = "sensor,x,time\nsüd,0.5,39.25\nnorth,-2,1200.5\n"


@pytest.fixture
def table(tmp_path):
    def read(text, name="survey.csv", **options):
        (tmp_path / name).write_bytes(text.encode())
        return read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]
)
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    path = tmp_path / "survey.csv"
    path.write_bytes(CLEAN.replace("\n", newline).encode(encoding))
    assert read_text(path) == CLEAN


@pytest.mark.parametrize("read", [read_text, read_table, read_array, read_image, read_mesh_data])
def test_files_that_are_not_there(tmp_path, read):
    (tmp_path / "empty").touch()
    (tmp_path / "folder").mkdir()
    (tmp_path / "noise").write_bytes(bytes(range(256)))
    causes = {"absent": "does not exist", "empty": "is empty", "folder": "is a folder"}
    for name, cause in (causes | {"noise": "is not a"}).items():
        with pytest.raises(InputError, match=f"{name} {cause}"):
            read(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("\n", ",\n") + ",,,\n",
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Survey of 3 May, line 2\nSamples,2\n\n" + CLEAN,
        "Survey 12 May\n" + CLEAN.replace(",", " "),
        "name,position,result\n" + CLEAN,
        "# " + CLEAN,
        "sensor\tx\t\ttime\nsüd\t\t0.5\t39.25\nnorth\t-2\t1200.5\n",
        " Sensor , X ,TIME \n\nsüd,0.5,39.25\n  \n# north,1,2\nnorth,−2,1.2005D3",
        "sensor,x,time\n,m,ns\nsüd,0.5,39.25\nnorth,-2,1200.5\n",
        'sensor,x,time\n"süd","0,5","39,25"\n"north","-2","1.200,5"\n',
        'sensor,x,time,note\nsüd,0.5,39.25,"two\nlines"\nnorth,-2,"1,200.5"\n',
        ",sensor,x,time\n0,süd,0.5,39.25\n1,north,-2,1200.5\n",
        "sensor x time\nsüd 0.5 39.25 # repeated\nnorth -2 1200.5\n",
    ],
)
def test_spellings_of_one_table(table, text):
    found = table(text)
    assert found.numbers("x").tolist() == [0.5, -2]
    assert found.numbers("time").tolist() == [39.25, 1200.5]
    assert found.labels("sensor") == ["süd", "north"]
    assert found.has("Time") and not found.has("y")


def test_positions_and_lines(table):
    found = table("Survey of 3 May\n\n1 2\n% a note\n3 4\n")
    assert (found.names, found.lines) == ([], [3, 5])
    assert found.numbers(2).tolist() == [2, 4]
    for position in (0, 3):
        with pytest.raises(InputError, match="columns are 1 to 2"):
            found.numbers(position)


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("time\n1,5\n2\n3,25\n", "time", [1.5, 2, 3.25]),
        ("travel time (ns)\n1.5\n2\n", 1, [1.5, 2]),
        ("x (m) y (m)\n1 2\n3 4\n", "y(m)", [2, 4]),
        ("x,y\n1,5\n2,25\n", "y", [5, 25]),
        ("sensor,y\nWell 1,5\nWell 2,25\n", "y", [5, 25]),
        ("x;y\n1,234;0,5\n", "x", [1.234]),
        ("x\ty\n1.234\t5\n", "x", [1.234]),
        ("t,T\n1,2\n", "T", [2]),
        ("x,y\n1,n/a\n2,\n", "x", [1, 2]),
        ("1,5 2,5\n3,5 4\n", 2, [2.5, 4]),
        ("A title\ntime\n1\n2\n", "time", [1, 2]),
    ],
)
def test_columns(table, text, column, expected):
    assert table(text).numbers(column).tolist() == expected


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("1,5\n2,25\n", [1, 2], [1.5, 2.25]),
        ("time, ns\n1,5\n2,25\n", [1, 2], [1.5, 2.25]),
        ("x;y\n1,234;1\n", [1234], [1.234]),
        ("x;y\n1.234;1\n", [1.234], [1234]),
        ("x\ty\n1.234\t0,5\n", [1.234], [1234]),
    ],
)
def test_an_ambiguous_mark_needs_the_option(table, text, with_point, with_comma):
    with pytest.raises(InputError, match=r'survey\.csv.*set decimal = ","'):
        table(text).numbers(1)
    assert table(text, decimal=".").numbers(1).tolist() == with_point
    assert table(text, decimal=",").numbers(1).tolist() == with_comma


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("x,y\n\n1,2\n3,\n", "y", "row 4, column 'y': the value is missing"),
        ("x,y\n1,abc\n3,4\n", "y", "row 2, column 'y': 'abc' is not a number"),
        ("x,y\n1,2\n3,1+2j\n", "y", "row 3, column 'y'.*complex"),
        ("x,y\n1,2\n3,1e999\n", "y", "row 3, column 'y'.*not a finite"),
        ("x,y\n1,2\n3,1_0\n", "y", "row 3, column 'y'.*not a number"),
        ("x,y\n#N/A,2\n3,4\n", "x", "row 2, column 'x'.*missing"),
        ("x,y\nabc,def\n1,2\n3,4\n", "x", "row 2, column 'x': 'abc'"),
        ("x\nabc\n1\n2\n", 1, "row 2, column 1: 'abc'"),
        ("about 1.5\n1\n2\n", 1, "row 1 has 2 field"),
        ("x,y,z\n1,2,\na,b,c\n4,5,6\n7,8,9\n", 1, "row 3, column 'x'"),
        ("NaN\n1\n2\n", 1, "row 1, column 1.*not a finite"),
        ("1.2.3\n1\n2\n", 1, "row 1, column 1.*not a number"),
        ("abc 2\n1 2\n3 4\n", 1, "row 1, column 1: 'abc'"),
        ("a 2\nb 1 2\nc 3 4\n", 2, "row 1.*missing"),
        ('x\n1\n""\n2\n', "x", "row 3, column 'x'.*missing"),
        ("x y z\n1 2 3\n4 6\n7 8 9\n1 2 3\n", "y", "row 3.*missing"),
        ("x,y\n1.5,2\n3,5,4\n1,2\n", "y", "row 3 has 3 field"),
        ("x;y\n1,5;1\n2.5;1\n3,5;1\n", "x", "row 3, column 'x'.*decimal mark"),
        ('x,note\n1,"a\n2,b\n3,c\n', "x", "row 2: a quote"),
        ("id,x\na,1\n#2,5\nb,3\n", "x", "row 3: '#2' may be a label"),
        ("id,x\na,1\nb,3\nTotal,4\n", "x", "row 4.*summary"),
        ("x,time\n1,2\n", "tme", "are 'x', 'time'. Did you mean 'time'"),
        ("x,x\n1,2\n", "x", "columns 1 and 2"),
        ("1.5,2\n", "x", "no header"),
        ("x,y\n", "x", "no data rows"),
    ],
)
def test_faults_are_located(table, text, column, message):
    with pytest.raises(InputError, match=rf"survey\.csv.*{message}"):
        table(text).numbers(column)


def test_a_table_of_labels_alone(table):
    assert table("group\nnorth\nsouth\n").labels("group") == ["north", "south"]
    with pytest.raises(InputError, match="may be a name or data"):
        table("north\nsouth\n").labels(1)


def test_another_code_page_gives_numbers_but_no_garbled_labels(tmp_path):
    path = tmp_path / "survey.csv"
    path.write_text("sensor,x\nСевер,1.5\n", encoding="cp1251")
    assert read_table(path).numbers("x").tolist() == [1.5]
    with pytest.raises(InputError, match=r"row 2, column 'sensor'.*UTF-8"):
        read_table(path).labels("sensor")
    path.write_text("sensor,x\nСевер,1.5\n", encoding="utf-16")
    assert read_table(path).labels("sensor") == ["Север"]


def test_geo_eas(table):
    found = table("Title 1\n2\nx\ntravel time\n1 2.5\n3 4\n", name="survey.eas")
    assert (found.numbers("travel time").tolist(), found.lines) == ([2.5, 4], [5, 6])


def test_the_radar_survey_in_both_formats():
    times = read_table(shared_file("crosshole_radar.csv")).numbers("time")
    assert (len(times), times[0]) == (702, 39.9667)
    np.testing.assert_allclose(read_table(shared_file("crosshole_radar.eas")).numbers(5), times)

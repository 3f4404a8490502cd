"""Tables lose no row and change no number: what is in doubt is refused, with its line."""

import pytest

import rtqmc

MESH = rtqmc.box_mesh([[512000, 6203000], [516000, 6205400]], 2)
PLACES = [(512620, 6204890), (513080, 6203560), (513890, 6205020), (514260, 6204480), (514640, 6203720)]
VALUES = [410, 760, 930, 1150, 680]
SEPARATORS = [",", ";", "\t", "|", " "]


def table(layout="{name},{x},{y},{value}", values=VALUES, notes=("",) * 5, separator=","):
    layout = layout.replace(",", separator)
    rows = [layout.format(name="name", x="x", y="y", value="value", note="note")]
    for index, ((x, y), value, note) in enumerate(zip(PLACES, values, notes, strict=True)):
        rows.append(layout.format(name=f"B{index}", x=x, y=y, value=value, note=note))
    return "\n".join(rows) + "\n"


@pytest.fixture
def read(tmp_path):
    def values(text, **keys):
        (tmp_path / "wells.csv").write_text(text, encoding="utf-8")
        return rtqmc.Measurements(tmp_path / "wells.csv", **keys).boreholes(MESH).values.tolist()

    return values


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize(
    "layout", ["{x},{y},{value},{note}", "{note},{x},{y},{value}", "{name},{note},{x},{y},{value},{note}"]
)
@pytest.mark.parametrize(
    "notes", [["test", *'""""'], ["test", '"', '"a b"', '""""', '"'], ['"old', "a", "b", '6"', "c"]]
)
def test_stray_quotes_swallow_no_row(read, recwarn, separator, layout, notes):
    assert read(table(layout, notes=notes, separator=separator)) == VALUES
    assert not recwarn


@pytest.mark.parametrize("note", ['"two\nlines"', '"\nbelow"', '"since 2019,\n2020, too"', '"a ""b"", c"'])
def test_a_quoted_note_is_one_field(read, note):
    assert read(table("{x},{note},{y},{value}", notes=[note] * 5)) == VALUES


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("number", ["1.150", "1.234", '"1,150"', "95.000"])
def test_a_mark_among_whole_numbers_needs_the_key(read, separator, number):
    text = table(values=[410, 760, 930, number, 680], separator=separator)
    with pytest.raises(
        rtqmc.InputError, match=r'line 5: .* may be a decimal mark or set off thousands.*decimal = "\."'
    ):
        read(text)
    digits = float("".join(filter(str.isdigit, number)))
    assert read(text, decimal=".")[3] == (digits / 1000 if "." in number else digits)
    assert read(text, decimal=",")[3] == (digits if "." in number else digits / 1000)


@pytest.mark.parametrize(
    ("values", "separator", "expected"),
    [
        (["410", "0.76", "930", "1.150", "680"], "\t", 1.15),
        (["4.100", "7.600", "9.300", "1.150", "6.800"], "\t", 1.15),
        (["4,100", "7,600", "9,300", "1,150", "6,800"], ";", 1.15),
        (["52", "53", "51", "51.875", "50"], ",", 51.875),
        (["410", "1.200.000", "930", "1.150", "680"], ";", 1150),
        (["410", "1.200,5", "930", "1.150", "680"], "\t", 1150),
    ],
)
def test_the_other_numbers_may_settle_a_mark(read, values, separator, expected):
    assert read(table(values=values, separator=separator))[3] == expected


def test_the_key_decimal_is_checked(read):
    with pytest.raises(rtqmc.InputError, match="decimal is 'comma'"):
        read(table(), decimal="comma")
    with pytest.raises(rtqmc.InputError, match=r"line 3: '7\.5' is not a number with decimal = \",\""):
        read(table(values=[410, 7.5, 930, 1150, 680]), decimal=",")


@pytest.mark.parametrize("separator", SEPARATORS[:4])
@pytest.mark.parametrize("others", ["", ",", ",test"])
def test_a_number_split_over_two_columns_is_refused(read, separator, others):
    rows = [
        f"{x},{y},{'1,150' if value > 999 else f'{value}{others}'}"
        for (x, y), value in zip(PLACES, VALUES, strict=True)
    ]
    with pytest.raises(rtqmc.InputError, match=r"line 5: .* may be one number or two fields"):
        read("\n".join(["x,y,value,note", *rows]).replace(",", separator))


def test_a_decimal_comma_between_commas_is_refused(read):
    with pytest.raises(rtqmc.InputError, match="line 3: '760,5' may be one number"):
        read("x,y,value,note\n512620,6204890,410\n513080,6203560,760,5\n")


def test_a_column_of_numbers_with_gaps_is_no_split_number(read):
    assert read(table("{x},{y},{value},{note}", notes=["", "120", "n/a", "", "n/a"])) == VALUES


def test_a_number_split_beside_a_column_of_shorter_numbers_is_refused(read):
    layout, values = "{x},{y},{value},{note}", [410, 760, 930, 1, 680]
    with pytest.raises(rtqmc.InputError, match="line 5: '1,150' may be one number"):
        read(table(layout, values, [12, 15, 11, 150, 17]))
    assert read(table(layout, values, [120, 95, 110, 150, 170])) == values
    assert read(table(layout, [41.5, 76.25, 93.5, 6, 68.5], [12, 15, 11, 150, 17]))[3] == 6
    with pytest.raises(rtqmc.InputError, match="line 5: '12,500' may be one number"):
        read(table(layout, [410, 760, 930, 12, 680], ["", "", "", 500, ""]))


def five_spot(*names):
    rows = [
        "513000,6203500,400",
        "515000,6203500,600",
        "513000,6204900,450",
        "515000,6204900,550",
        "514000,6204200,500",
    ]
    return "\n".join(["name,x,y,value", *(f"{name},{row}" for name, row in zip(names, rows, strict=True))])


@pytest.mark.parametrize("names", ["ABCDE", "12345", [*"ABCD", "Max"], [*"ABCD", "SD"], [*"ABCD", "#5"]])
def test_a_well_at_the_mean_of_the_others_is_a_well(read, recwarn, names):
    assert read(five_spot(*names)) == [400, 600, 450, 550, 500]
    assert not recwarn


@pytest.mark.parametrize("names", [[""] * 5, [*"1234", ""], [*"AAAA", ""]])
def test_without_names_such_a_row_is_in_doubt(read, names):
    with pytest.raises(rtqmc.InputError, match="line 6 may be data or a summary"):
        read(five_spot(*names))


def test_a_summary_between_wells_is_refused(read):
    with pytest.raises(rtqmc.InputError, match="line 4 may be data or a summary"):
        read(table().replace("B2", "Subtotal,1025700,12408450,1170\nB2"))


def test_a_sentence_with_figures_is_a_footer(read, recwarn):
    assert read(table() + "\nSurveyed 12 March 2020 by team 4") == VALUES
    assert not recwarn


def test_a_note_does_not_make_a_well_a_summary(read):
    assert read(table("{name},{x},{y},{value},{note}", notes=["good"] * 4 + ["average"])) == VALUES


@pytest.mark.parametrize(
    "last", ["Total,2568490,31021670,3930", "Mean of all,513698,6204334,786", ",513698,6204334,786", "Median,,,760"]
)
def test_a_summary_is_left_out_with_a_warning(read, last):
    with pytest.warns(rtqmc.RtqmcWarning, match="summaries: line 7"):
        assert read(table() + last) == VALUES


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("Mean,514000,6204000,650", "line 7 may be data or a summary"),
        ("average,514000,6204000,410", "line 7 may be data or a summary"),
        ("Max,515900,6205300,1150", "line 7 may be data or a summary"),
        ("B5 515270 6203310 330 pumped for a day", "line 7 has numbers"),
        ("B5;515270;6203310;330", "line 7 has numbers, but not under the headings"),
        ("B5,515270 m,6203310 m,330 m2/d", "line 7 has numbers"),
        ("B5,E515270,N6203310,<0.1", "line 7 has numbers"),
        ("name,y,x,value\nB5,6203310,515270,330", "line 7: 'y' is not a number"),
    ],
)
def test_a_last_row_that_could_be_data_is_never_dropped(read, last, cause):
    with pytest.raises(rtqmc.InputError, match=cause):
        read(table() + last)


def test_data_above_the_headings_are_refused(read):
    with pytest.raises(rtqmc.InputError, match="line 1 is above the headings"):
        read("A1,515270,6203310,330\n" + table())


@pytest.mark.parametrize("copy", [table(), table().partition("\n")[2]])
def test_a_table_that_is_pasted_twice(read, copy):
    with pytest.raises(rtqmc.InputError, match=r"rows repeat: 5 in all, and line \d repeats line 2"):
        read(table() + copy, error=0.1)
    with pytest.warns(rtqmc.RtqmcWarning, match="rows repeat.*count once"):
        assert read(table() + copy) == VALUES
    with pytest.warns(rtqmc.RtqmcWarning, match="rows repeat.*separate measurements"):
        assert read(table() + copy.replace("B", "C"), error=0.1) == 2 * VALUES


def test_too_many_rows_are_refused_before_the_rest_is_read(read):
    with pytest.raises(rtqmc.InputError, match="more than 10,000 rows"):
        read("x,y,value\n" + "1,2,3\n" * 10_100 + "1;2;3\n")


@pytest.mark.parametrize(
    ("text", "keys", "cause", "settled"),
    [
        ("410\n1.150\n", {}, "line 2: .* set off thousands", [410, 1.15]),
        ("4,5\n1,25\n", {}, "line 1: .* a decimal one or a separator", [4.5, 1.25]),
        ("id,K\na,410\nb,1,150\n", {"column": 2}, "line 3: '1,150' may be one number", None),
        ("id,K\n1,410\nend\n", {"column": 2}, "line 3: a value is missing", None),
    ],
)
def test_cell_values_are_read_by_the_same_rules(tmp_path, text, keys, cause, settled):
    (file := tmp_path / "k.txt").write_text(text)
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.CellValues(file=file, **keys)
    if settled:
        values = rtqmc.CellValues(file=file, decimal="." if "." in text else ",")
        mesh = rtqmc.box_mesh([0, 1], 2)
        assert values.on(mesh).describe() == rtqmc.CellValues(settled).on(mesh).describe()


@pytest.mark.parametrize("text", ["id,K\n1,4.5\n2,7\n", "Site A\nk;id\nm/d;-\n4,5;1\n7;2\n", "K\n4.5\n7\n"])
def test_a_column_of_cell_values_is_found_by_its_heading(tmp_path, text):
    (file := tmp_path / "k.txt").write_text(text)
    mesh = rtqmc.box_mesh([0, 1], 2)
    assert rtqmc.CellValues(file=file, column="K").on(mesh).describe() == rtqmc.CellValues([4.5, 7]).on(mesh).describe()


@pytest.mark.parametrize(
    ("text", "cause"),
    [("id,T\n1,4.5\n", "unknown column 'K'"), ("1,4.5\n", "no headings"), ("K n\na 4.5 3\n", "3 fields under 2")],
)
def test_a_heading_that_settles_no_column_is_refused(tmp_path, text, cause):
    (file := tmp_path / "k.txt").write_text(text)
    with pytest.raises(rtqmc.InputError, match=cause):
        rtqmc.CellValues(file=file, column="K")

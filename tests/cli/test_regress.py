import json

import pytest

from smdjax.cli import main

# The best line through (0, 0), (1, 1) and (2, 0) is the constant 1/2.
PEAK = "x,y\n0,0\n1,1\n2,0\n"


@pytest.fixture
def regress(tmp_path, capsys):
    def run(text, *flags, encoding="utf-8"):
        path = tmp_path / "data.csv"
        path.write_text(text, encoding)
        code = main(["regress", str(path), "--target", "y", *flags])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in flags and not code else out, err

    return run


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (PEAK, []),
        ("Peak of 2024\n\nY;x\n0,0;0,0\n1,0;1,0\n0,0;2,0\n", []),
        ('"","x","y"\n"1",0,0\n"3",1,1\n"2",2,0\n', []),
        ("x,y\na,0,0\nb,1,1\nc,2,0\n", []),
        ("0,0\n1,1\n2,0\n", ["--columns", "x,y"]),
        ("x,id,y\n0,7,0\n1,9,1\n2,3,0\n", ["--features", "X"]),
    ],
)
def test_a_table_gives_one_fit_however_it_was_saved(regress, text, flags):
    code, result, err = regress(text, "--json", *flags, encoding="utf-16")
    assert (code, err) == (0, "")
    assert result["coefficients"] == pytest.approx({"x": 0})
    figures = [result[name] for name in ("intercept", "max_error", "lower_bound")]
    assert figures == pytest.approx([0.5] * 3)


def test_the_text_shows_the_error_its_bound_and_the_coefficients(regress):
    lines = [line.split() for line in regress("x,y\n0,0\n1,3\n2,4\n")[1].splitlines()]
    assert ["largest", "error", "0.5"] in lines
    assert ["lower", "bound", "0.5,", "for", "any", "coefficients"] in lines
    assert (lines[-1][0], float(lines[-1][1])) == ("x", pytest.approx(2))


def test_columns_that_are_left_out_are_named(regress):
    text = "town,x,day,k,y\nZürich,0,01.02.2024,5,0\nNA,1,02.02.2024,5,1\nBern,2,03.02.2024,5,0\n"
    _, result, err = regress(text, "--json")
    assert result["coefficients"] == pytest.approx({"x": 0, "k": 0})
    assert result["dropped"] == ["k"]
    assert all(name in err for name in ("town", "day", "earlier columns: k"))


def test_it_says_when_the_box_limits_the_fit(regress):
    _, result, err = regress("x,y\n0,0\n1,3\n2,4\n", "--json", "--radius", "1")
    assert (result["max_error"], result["lower_bound"]) == pytest.approx((1, 0.5))
    assert result["limited_by_radius"]
    assert "the box limits the fit" in err


@pytest.mark.parametrize(("label", "rows", "note"), [("Total", 3, "left out"), ("d", 4, "delete")])
def test_a_row_of_sums_is_noticed(regress, label, rows, note):
    _, result, err = regress(f"name,x,y\na,0,2\nb,1,3\nc,2,2\n{label},3,7\n", "--json")
    assert result["rows"] == rows
    assert "line 5 holds the sum" in err
    assert note in err.splitlines()[0]


def test_one_row_gets_a_warning(regress):
    _, result, err = regress("x,y\n3,4\n", "--json")
    assert (result["intercept"], result["max_error"]) == (4, 0)
    assert "no more rows than coefficients" in err


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("x,y\n0,0\nNaN,1\n2,0\n", [], "data.csv, line 3: x is 'NaN'"),
        ("x,y\nNA,0\nNA,1\n2,0\n", [], "data.csv, line 2: x is 'NA'"),
        ("x,y\n0,0\n1,1\n2\n", [], "data.csv, line 4: y is empty"),
        ("x,y\n0,0\ninf,1\n", [], "data.csv, line 3: x must be finite"),
        ("x,yy\n0,0\n", [], "did you mean 'yy'"),
        ("x,y\n", [], "no rows"),
        (PEAK, ["--features", "x,y"], "cannot also be a feature"),
    ],
)
def test_bad_input_exits_with_a_message(regress, text, flags, message):
    code, out, err = regress(text, *flags)
    assert (code, out) == (2, "")
    assert message in err

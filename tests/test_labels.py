"""Labels, identifiers, periods and workbooks, as people and programs save them."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

import covercube as cc
from support import CASES

Y = np.random.default_rng(0).normal(size=12).round(2)


def levels(data, term="g"):
    result = cc.infer(f"y ~ 0 + {term}", data, interest="sigma", methods="wald")
    return [name[2:-1] for name in result.estimates if name != "sigma"], result.diagnostics["n"]


def as_csv(labels):
    pd.DataFrame({"y": Y, "g": np.resize(np.array(labels, object), 12)}).to_csv("data.csv", index=False)
    return "data.csv"


@pytest.mark.parametrize(
    ("labels", "expected", "n"),
    [
        (["+", "-", "++", "NA"], ["-", "+", "++"], 9),
        (["1+", "-", "trace", "--"], ["-", "--", "1+", "trace"], 12),
        (["x", "-"], ["-", "x"], 12),
        (["north", "-", "south", "?"], ["north", "south"], 6),
        (["Na", "K", "NA"], ["K", "Na"], 8),
        (["AA", "Aa", "aa"], ["aa", "Aa", "AA"], 12),
        (["A", "a"], ["a", "A"], 12),
        (["Zug", "Évian", "_none", "elm"], ["_none", "elm", "Évian", "Zug"], 12),
    ],
)
def test_labels_are_levels_or_missing(labels, expected, n):
    assert levels(as_csv(labels)) == (expected, n)


def test_labels_that_differ_in_case_alone_are_named():
    for formula, keys in [("y ~ x + site", {}), ("y ~ x + C(site)", {}), ("y ~ x", {"cluster": "site"})]:
        with pytest.raises(cc.InputError, match='"North" in row 2, and "north" elsewhere'):
            cc.infer(formula, CASES / "cased.csv", **keys)
    assert levels({"y": Y, "g": pd.Categorical(["Co", "CO"] * 6, ["Co", "CO"])}) == (["Co", "CO"], 12)


@pytest.mark.parametrize("slip", ["north.", "ｎorth", "north\u200b"])
def test_label_that_is_mistyped_is_named(slip):
    with pytest.raises(cc.InputError, match=f'"{slip}" in row 13, and "north" elsewhere'):
        levels(as_csv([*["north", "south"] * 5, "south", slip]))


def test_codes_that_share_a_label_stay_apart():
    frame = pd.DataFrame({"y": Y, "g": [1.0, 2, 3] * 4})
    pyreadstat.write_sav(frame, "data.sav", variable_value_labels={"g": {1: "Oak", 2: "Elm", 3: "Oak"}})
    assert levels("data.sav") == (["Oak (1)", "Elm", "Oak (3)"], 12)


def test_code_for_no_answer_is_not_an_amount():
    frame = pd.DataFrame({"y": Y, "age": [*range(20, 31), 99.0]})
    pyreadstat.write_sav(frame, "data.sav", variable_value_labels={"age": {99: "Refused"}})
    with pytest.raises(cc.InputError, match='99 = "Refused", which looks like a missing value'):
        cc.infer("y ~ age", "data.sav")
    pyreadstat.write_sav(frame, "data.sav", variable_value_labels={"age": {99: "99 or older"}})
    assert cc.infer("y ~ age", "data.sav", interest="age").diagnostics["n"] == 12


@pytest.mark.parametrize("form", ["csv", "parquet", "frame", "dict"])
def test_long_identifiers_stay_apart(form):
    identifiers = [2**53, 2**53 + 1, 10**17 + 1, None] * 3
    table = pyarrow.table({"y": Y, "g": identifiers})
    pyarrow.parquet.write_table(table, "data.parquet")
    data = {
        "csv": as_csv(identifiers),
        "parquet": "data.parquet",
        "frame": table.to_pandas(types_mapper={pyarrow.int64(): pd.Int64Dtype()}.get),
        "dict": {"y": Y, "g": identifiers},
    }[form]
    assert levels(data, "C(g)") == (list(map(str, identifiers[:3])), 9)
    assert cc.infer("y ~ C(g)", data, interest="sigma", cluster="g", methods="wald").diagnostics["clusters"] == 3


@pytest.mark.parametrize("writer", ["pandas", "arrow", "in memory"])
@pytest.mark.parametrize("is_ordered", [False, True])
def test_parquet_and_arrow_keep_the_order_of_categories(writer, is_ordered):
    order = ["low", "mid", "high"]
    frame = pd.DataFrame({"y": Y, "g": pd.Categorical(["high", "low", "mid"] * 4, order, is_ordered)})
    table = pyarrow.Table.from_pandas(frame).replace_schema_metadata()
    frame.to_parquet("pandas")
    pyarrow.parquet.write_table(table, "arrow", row_group_size=5)
    assert levels(table.to_pandas(types_mapper=pd.ArrowDtype) if writer == "in memory" else writer) == (order, 12)


@pytest.mark.parametrize(("kind", "step"), [("ty", "YS"), ("th", "6MS"), ("tq", "QS"), ("tm", "MS"), ("td", "D")])
def test_stata_periods_are_counted_in_their_own_unit(kind, step):
    frame = pd.DataFrame({"y": Y, "t": pd.date_range("2001-01-01", periods=12, freq=step)})
    frame.to_stata("data.dta", convert_dates={"t": kind})
    assert cc.infer("y ~ t", "data.dta", interest="t").estimates["t"] == pytest.approx(np.polyfit(range(12), Y, 1)[0])


def test_years_of_stata_and_quarters_of_pandas():
    assert cc.infer("y ~ year", CASES / "yearly.dta", interest="year").estimates["year"] == pytest.approx(
        0.0109391, 1e-5
    )
    data = pd.DataFrame({"y": Y, "t": pd.period_range("2001", periods=12, freq="Q")})
    assert cc.infer("y ~ I(t)", data)["I(t)"].estimates["I(t)"] == pytest.approx(np.polyfit(range(12), Y, 1)[0])


def workbook(cells, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in [("y", "g", "other"), *zip(Y.tolist(), cells, ["=1/0"] * 12, strict=True)]:
        book.active.append(row)
    change(book)
    book.save("data.xlsx")
    return "data.xlsx"


def test_formulas_without_values_and_errors_are_named():
    labels = ["a", "b"] * 6
    with pytest.raises(cc.InputError, match=r'"g", row 13, has an Excel formula with no cached value'):
        levels(workbook([*labels[1:], '=IF(A2>0,"a","b")']))
    for data in (workbook([*labels[1:], "#DIV/0!"]), as_csv([*labels[1:], "#DIV/0!"])):
        with pytest.raises(cc.InputError, match=r'"g", row 13, has the spreadsheet error #DIV/0!'):
            levels(data)
    assert levels(workbook([*labels[1:], "#N/A"])) == (["a", "b"], 11)


def test_cached_values_of_formulas_are_read():
    with open(workbook([*["a", "b"] * 5, "=A1", "=A2"]), "rb") as file:
        original = zipfile.ZipFile(io.BytesIO(file.read()))
    with zipfile.ZipFile("data.xlsx", "w") as changed:
        for name in original.namelist():
            content = original.read(name).replace(b"<v />", b"<v></v>")
            content = content.replace(b'"B12"><f>A1</f><v>', b'"B12" t="str"><f>A1</f><v>c')
            changed.writestr(name, content.replace(b'"B13">', b'"B13" t="str">'))
    assert levels("data.xlsx") == (["a", "b", "c"], 11)


def test_what_is_hidden_in_a_workbook_is_said():
    def hide_sheet(book):
        book.create_sheet("Notes").append(["Nothing here"])
        book.active = 1
        book["Sheet"].sheet_state = "hidden"

    def hide_row(book):
        book.active.row_dimensions[4].hidden = True

    with pytest.raises(cc.InputError, match='only the hidden sheet "Sheet"'):
        levels(workbook(["a", "b"] * 6, hide_sheet))
    assert "Row 4 is hidden" in str(cc.infer("y ~ g", workbook(["a", "b"] * 6, hide_row), interest="g"))

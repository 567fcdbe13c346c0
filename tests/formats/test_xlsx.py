import sys
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import grabp_dist as gd
from grabp_dist._core.errors import InputError, InputWarning


@pytest.fixture
def workbook(tmp_path):
    def workbook(*rows, edit=(b"", b"")):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.create_sheet("Other").append([9, 9])
        book.save(tmp_path / "plain.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
            zipfile.ZipFile(tmp_path / "p.xlsx", "w") as edited,
        ):
            for name in plain.namelist():
                content = plain.read(name)
                edited.writestr(name, content.replace(*edit) if "sheet1" in name else content)
        return tmp_path / "p.xlsx"

    return workbook


def test_a_sheet_as_people_lay_it_out(workbook):
    problem = gd.load(
        workbook(
            ["Limits"],
            [],
            [None, "name", "x", "sense", "rhs", "remark"],
            [None, '#1 "big"', 1.125, "==", "4"],
            [None, "two\nlines", -1e-7, ">=", 3, "a\tb # c"],
        )
    )
    assert (problem.A.tolist(), problem.lower.tolist()) == ([[1.125], [-1e-7]], [4, 3])
    assert problem.row_names == ['#1 "big"', "two lines"]
    assert "Read the first sheet, 'Sheet', and not 1 other." in problem.notes


def test_a_formula_counts_by_its_saved_value(workbook):
    rows = [1, 2, 3], [4, 5, "=A2+B2"]
    assert gd.load(workbook(*rows, edit=(b"</f><v />", b"</f><v>9</v>"))).b.tolist() == [3, 9]
    with pytest.raises(InputError, match="row 2: cell C2 is a formula with no saved value"):
        gd.load(workbook(*rows))


def test_understated_dimensions_lose_no_row(workbook):
    assert gd.load(workbook([1, 2], [3, 4], edit=(b"A1:B2", b"A1:B1"))).b.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [(None, " is empty"), ("#DIV/0!", ": '#DIV/0!' is a missing"), ("x", ": 'x'")],
)
def test_a_bad_cell_is_named(workbook, cell, cause):
    with pytest.raises(InputError, match=f"p.xlsx, row 4: column 2{cause}"):
        gd.load(workbook(["x", "y", "b"], [1, 2, 3], [], [4, cell, 6]))


def test_damage_and_a_missing_extra(workbook, monkeypatch):
    with pytest.raises(InputError, match="is a damaged workbook"):
        gd.load(workbook([1, 2], edit=(b"</row>", b"")))
    path = workbook([1, 2])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"grabp-dist\[xlsx\]"):
        gd.load(path)


def written(path, sheets, hidden=(), corner=(0, 0)):
    with xlsxwriter.Workbook(path) as book:
        for title, lines in sheets.items():
            sheet = book.add_worksheet(title)
            for k, line in enumerate(lines):
                sheet.write_row(corner[0] + k, corner[1], line)
            sheet.hide() if title in hidden else sheet.activate()
    return path


def test_a_formula_that_was_never_calculated(tmp_path):
    with pytest.raises(InputError, match="cell B2 is a formula with no saved value but a 0"):
        gd.load(written(tmp_path / "p.xlsx", {"a": [["x", "b"], [1, "=2+3"]]}))
    with xlsxwriter.Workbook(tmp_path / "p.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, [1, 0])
        sheet.write_formula(0, 2, "=2+3", None, 5)
    assert gd.load(tmp_path / "p.xlsx").b.tolist() == [5]


def test_a_calculated_0_counts(tmp_path):
    plain = written(tmp_path / "plain.xlsx", {"a": [["x", "b"], [1, "=2-2"]]})
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(tmp_path / "p.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' fullCalcOnLoad="1"', b""))
    assert gd.load(tmp_path / "p.xlsx").b.tolist() == [0]


def test_the_first_visible_sheet_with_numbers_is_read(tmp_path):
    sheets = {
        "cover": [["Plan for 2026"], ["Draft"]],
        "old": [[1, 2]],
        "blank": [],
        "new": [[3, 4]],
    }
    problem = gd.load(written(tmp_path / "p.xlsx", sheets, hidden=["old"]))
    assert problem.b.tolist() == [4]
    assert any("'new', and not 3 others" in note for note in problem.notes)
    with pytest.warns(InputWarning, match="hidden sheet 'old'"):
        assert gd.load(written(tmp_path / "p.xlsx", sheets, hidden=["old", "new"])).b.tolist() == [
            2
        ]


@pytest.mark.parametrize("corner", [(0, 0), (2, 1)])
def test_full_rows_are_no_comments(tmp_path, recwarn, corner):
    lines = [["# as of", 2024], ["name", "x", "y", "b"], ["% fat", 1, 2, 3], ["# A remark"]]
    lines += [["# of eggs", 4, 5, 6]]
    problem = gd.load(written(tmp_path / "p.xlsx", {"a": lines}, corner=corner))
    assert (problem.row_names, problem.b.tolist()) == (["% fat", "# of eggs"], [3, 6])
    assert not recwarn


def test_years_and_merged_headings_from_pandas(tmp_path, recwarn):
    frame = pd.DataFrame({2020: [0.5, -1.5], 2021: [2, 3], 2022: [1.5, 3.5]})
    frame.to_excel(tmp_path / "p.xlsx", index=False)
    assert gd.read_matrix(tmp_path / "p.xlsx").tolist() == frame.to_numpy().tolist()
    frame.columns = pd.MultiIndex.from_tuples([("use", "x"), ("use", "y"), ("rhs", "hours")])
    frame.to_excel(tmp_path / "p.xlsx")
    problem = gd.load(tmp_path / "p.xlsx")
    assert (problem.column_names, problem.b.tolist()) == (["x", "y"], [1.5, 3.5])
    assert not recwarn


@pytest.mark.parametrize("cells", [[1.125, "1,5"], [2.5, "1,400"]])
def test_stored_numbers_say_nothing_of_how_text_is_meant(workbook, cells):
    with pytest.raises(InputError, match="row 1: column 2"):
        gd.load(workbook(cells))

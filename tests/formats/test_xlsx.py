import sys
import zipfile

import openpyxl
import pytest

import grabp_dist as gd
from grabp_dist._core.errors import InputError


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

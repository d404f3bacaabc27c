"""Matrices with more in their files than the matrix, binary formats, and formats that are not read."""

import io
import json
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import rfp_torch as rfp
from tests.helpers import workbook

G = [[3, -1], [-2, 1]]


def saved(save, *arguments, **named):
    save(buffer := io.BytesIO(), *arguments, **named)
    return buffer.getvalue()


DRESSED = {
    "size line": "2 2\n3 -1\n-2 1\n",
    "row min": ",a,b,row min\nr,3,-1,-1\ns,-2,1,-2\n",
    "both margins": ",a,b,Row min\nr,3,-1,-1\ns,-2,1,-2\nCol max,3,1,\n",
    "totals": ",a,b,Total\nr,3,-1,2\ns,-2,1,-1\nTotal,1,0,1\n",
    "coordinates": "%%MatrixMarket matrix coordinate real general\n% G\n2 2 4\n1 1 3\n1 2 -1\n2 1 -2\n2 2 1\n",
    "array": "%%MatrixMarket matrix array integer general\n2 2\n3\n-2\n-1\n1\n",
    "stacked": ",,0\nr,a,3\nr,b,-1\ns,a,-2\ns,b,1\n",
    "stacked by number": ",,0\n0,0,3\n0,1,-1\n1,0,-2\n1,1,1\n",
    "pairs": ',a,b\nr,"3,-3","-1,1"\ns,"-2,2","1,-1"\n',
    "pairs in brackets": "(3, -3) (-1, 1)\n(-2, 2) (1, -1)\n",
    "npz": saved(np.savez_compressed, payoffs=G),
    "sparse npz": saved(scipy.sparse.save_npz, scipy.sparse.csr_matrix(G)),
    "mat": saved(scipy.io.savemat, {"A": G}),
    "sparse mat": saved(scipy.io.savemat, {"A": scipy.sparse.csc_matrix(G, dtype=float)}),
    "xlsx": workbook(Game=[["Takings"], [], [None, "a", "b"], ["r", 3, -1], ["s", -2, 1]], Empty=[]),
}


@pytest.mark.parametrize("name", DRESSED)
def test_the_matrix_is_found_in_its_file(name, write):
    assert rfp.read_table(write(DRESSED[name])).values.tolist() == G


def test_a_constant_sum_bimatrix_is_not_decimal_commas(cli, write):
    code, out, err = cli("matrix", write("3,1\t0,4\n1,3\t2,2\n"), "--json")
    assert (code, "both" in err) == (0, True)
    assert json.loads(out)["value"] == pytest.approx(1.5)


def test_a_column_that_only_sounds_like_a_summary_stays(write):
    assert rfp.read_table(write(",Ann,Max\nAnn,0,-1\nMax,1,0\n")).values.tolist() == [[0, -1], [1, 0]]


def test_one_of_several_arrays_is_named(write):
    path = write(saved(np.savez, A=G, B=np.eye(2)))
    assert rfp.read_table(path, sheet="A").values.tolist() == G
    with pytest.raises(rfp.FormatError, match="--sheet"):
        rfp.read_table(path)


def swollen():
    with zipfile.ZipFile(buffer := io.BytesIO(workbook(Game=G)), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 200_000)
    return buffer.getvalue()


def test_the_size_limit_holds_for_what_a_workbook_unpacks_to(write, monkeypatch):
    path = write(swollen())
    assert rfp.read_table(path).values.tolist() == G
    monkeypatch.setattr("rfp_torch.formats.workbook.MOST_BYTES", 100_000)
    with pytest.raises(rfp.FormatError, match="unpack"):
        rfp.read_table(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("(3,3) (0,5)\n(5,0) (1,1)\n", "sum"),
        (saved(np.savez, A=np.array([[1, "a"]], dtype=object)), "pickle|object"),
        (workbook(Game=[[1, "=A1+1"], [3, 4]]), "formula"),
        ('<?xml version="1.0"?>\n<sbml level="3"></sbml>', "SBML"),
        ("NAME test\nROWS\n N COST\nCOLUMNS\n", "MPS"),
        ('EFG 2 R "tree" { "P" "Q" }\n', "efg"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(99), r"\.xls\b.*\.xlsx"),
    ],
    ids=range(7),
)
def test_what_is_not_read_is_named(content, message, write):
    with pytest.raises(rfp.FormatError, match=message):
        rfp.read_table(write(content))


SQUARE = "1 -1 0\n1 0 -1\n0 1 0\n0 0 1\nend\n"


@pytest.mark.parametrize("size", ["4 3 float", "***** 3 rational"])
def test_the_variants_of_cdd_and_lrs_are_read(size, cli, write):
    assert cli("sample", write(f"H-representation\nbegin\n{size}\n{SQUARE}", "square.ine"), "--draws", 200)[0] == 0


@pytest.mark.parametrize("name", ["square.ext", "square.txt"])
def test_vertices_are_not_sampled_as_inequalities(name, cli, write):
    code, _, err = cli("sample", write("begin\n4 3 integer\n1 1 1\n1 -1 1\n1 1 -1\n1 -1 -1\nend\n", name))
    assert (code, "vertices" in err) == (2, True)


def layouts(matrix, mark):
    def joined(rows):
        return "".join(mark.join(map(str, row)) + "\n" for row in rows)

    rows, columns = [f"r{i}" for i in range(len(matrix))], [f"c{j}" for j in range(len(matrix.T))]
    labelled = [["", *columns], *([name, *row] for name, row in zip(rows, matrix.tolist()))]
    yield "plain", joined(matrix)
    yield "sized", joined([matrix.shape, *matrix])
    yield "auto", joined(labelled)
    yield "auto", joined([*row, extra] for row, extra in zip(labelled, ["row min", *matrix.min(1)]))
    yield "auto", joined([*labelled, ["Total", *matrix.sum(0)]])
    yield "auto", joined([["", "", 0], *([rows[i], columns[j], entry] for (i, j), entry in np.ndenumerate(matrix))])
    yield "auto", joined([f'"({entry}, {7 - entry})"' for entry in row] for row in matrix)
    yield "auto", saved(scipy.io.mmwrite, matrix)
    yield "auto", saved(scipy.io.mmwrite, scipy.sparse.coo_matrix(matrix))
    yield "auto", saved(np.savez, matrix)
    yield "auto", saved(scipy.io.savemat, {"A": matrix})
    yield "auto", workbook(Game=labelled)


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.integers(-40, 40).map(lambda n: n / 4)),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_random_matrices_survive_every_layout(write, matrix, mark, encoding):
    for layout, content in layouts(matrix, mark):
        path = write(content if isinstance(content, bytes) else content.encode(encoding))
        assert rfp.read_table(path, layout).values.tolist() == matrix.tolist(), content

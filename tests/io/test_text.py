import numpy as np
import pytest
import scipy.io

from tests.io.writers import noise
from torch_l1pareto.io import FileError, read_array

TABLE = [[1.5, -2], [3000.25, 0.04]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "a.txt").write_bytes(text.encode(encoding))
        return read_array(tmp_path / "a.txt", **options).to_dense().tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n3000.25,0.04",
        "1.5, -2,,\r\n,,,\r\n3000.25, 4E-02,,\r\n\r\n",
        "1,5;-2\r3000,25;0,04\r",
        "sep=;\n1,5;\u22122\n3.000,25;4%\n",
        "1,5;-2\n3\u00a0000,25;0,04\n",
        '"1,5","-2"\n"3000,25","0,04"\n',
        '1.5,-2\n"3,000.25",0.04\n',
        "1.5\t-2\n3000.25\t.04\n",
        "1,5 -2\n3000,25 0,04\n",
        "# made by savetxt, 2 columns\n   1.5000e+00  -2.0000e+00\n   3.00025e+03   4.0e-02\n",
        "Run 7; März 2024\n\nfirst,second\n1.5,-2\n3000.25,0.04\n",
        ",0,1\n0,1.5,-2\n1,3000.25,0.04\n",
        '"","V1","V2"\n"1",1.5,-2\n"2",3000.25,0.04\n',
        "a,b,remark\n1.5,-2,checked\n3000.25,0.04,\n",
        "name,a,b\nr1,1.5,-2\nr2,3000.25,0.04\n",
        ",,\n,a,b\n,1.5,-2\n,3000.25,0.04\n",
    ],
)
def test_tables_as_they_are_saved(read, text):
    assert read(text) == TABLE


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert read("µ,é\n1.5,-2\n3000.25,0.04\n", encoding) == TABLE
    assert (
        read("%%MatrixMarket matrix array real general\r\n% é\r\n2 2\r\n1.5\r\n3000.25\r\n-2\r\n.04", encoding) == TABLE
    )


def test_complex_cells(read):
    assert read("1+2i,3\n(0.5-1e-3j), -2 + 4i\n") == [[1 + 2j, 3], [0.5 - 1e-3j, -2 + 4j]]


def test_one_column_of_decimal_commas_or_two_of_integers(read):
    assert read("0,05\n-1,5\n") == [[0.05], [-1.5]]
    assert read("a,b\n1,5\n2,25\n") == [[1, 5], [2, 25]]
    assert read("1,5\n2,25\n", decimal=",") == [[1.5], [2.25]]
    assert read("1,5\n2,25\n", decimal=".") == [[1, 5], [2, 25]]
    with pytest.warns(UserWarning, match="--decimal"):
        assert read("1,0\n0,1\n") == [[1, 0], [0, 1]]


def test_a_first_row_that_only_counts_is_a_warning(read):
    for row in ("0.5,1,0,1,1", "0,1,0,1,1"):
        with pytest.warns(UserWarning, match="if it is a header"):
            assert len(read(f"0,1,2,3,4\n{row}\n")) == 2
    assert len(read("0,1,2,3,4\n5,6,7,8,9\n")) == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n", "2 values on line 2, but 3 on line 1"),
        ("1,2,3\n4,,6\n", "an empty cell on line 2"),
        ("1,2,x\n4,5,6\n", "'x' on line 1"),
        ("x,2,3\n4,5,6\n", "'x' on line 1"),
        ("#N/A\n4\n", "'#N/A' on line 1"),
        ("1.5\n#DIV/0!\n", "'#DIV/0!' on line 2"),
        ("1_0\n2\n", "'1_0' on line 1"),
        ("1,5;2\n3.5;4\n", "'3.5' on line 2"),
        ("1,234\t5\n6\t7\n", "ambiguous.*--decimal"),
        ("3,14159\n2,71828\n", "ambiguous.*--decimal"),
        ("only,words\n", "no numbers"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1,5\n", "the entry '1 1 1,5'"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n", "claims 2 entries, but it holds 1"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 1\n", "out of bounds"),
    ],
)
def test_bad_text_names_the_place(read, text, cause):
    with pytest.raises(FileError, match=cause):
        read(text)


@pytest.mark.parametrize("symmetry", ["general", "hermitian", "skew-symmetric", "symmetric"])
def test_matrix_market_from_scipy(tmp_path, symmetry):
    part = noise(3, 3).astype(complex)
    matrix = part + {"general": 0, "hermitian": part.conj().T, "skew-symmetric": -part.T, "symmetric": part.T}[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix, symmetry=symmetry)
    np.testing.assert_allclose(read_array(tmp_path / "a.mtx"), matrix)


def test_matrix_market_as_typed(read):
    assert read("%%MatrixMarket matrix coordinate pattern symmetric\n\n2 2 1\n\n 2\t1 ") == [[0, 1], [1, 0]]
    assert read("%%matrixmarket MATRIX coordinate real general\n1 2 1\n1 2 +1.5D+01\n% end\n") == [[0, 15]]

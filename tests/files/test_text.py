"""Text as people save it."""

import numpy as np
import pytest

from sparta_gpu.files.reading import open_source
from sparta_gpu.files.source import FileError

TABLE = [[1.5, -2.0, 3000.25], [0.04, 5.0, 6.0]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "y.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return open_source(str(path), **options).read(None).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,3000.25\n0.04,5,6",
        "1.5, -2, 3000.25,\r\n\r\n4e-2, 5, 6,\r\n,,,\r\n",
        "1.5\t-2\t3000.25\r0.04\t5\t6\r",
        "  1.5   -2  3.00025D+03\n  .04   +5  6.\n",
        "1,5;-2;3.000,25\n0,04;5;6\n",
        "1,5\t−2\t3\u00a0000,25\n0,04\t5\t6\n",
        "1,5 -2 3000,25\n0,04 5 6\n",
        '"1,5","-2","3000,25"\n"0,04","5","6"\n',
        '1.5,-2,"3,000.25"\n0.04,5,6\n',
        "sep=;\nRun 12, 3 May 2026\n\na;b;c\n(V);(V);(V)\n1.5;-2;3000.25\n0.04;5;6\n",
        "# made by savetxt\n% and MATLAB\n1.5 -2 3000.25\n0.04 5 6\n",
        "exposure,10\npixel 1,pixel 2,pixel 3\n1.5,-2,3000.25\n0.04,5,6\n",
        "0,1,2\n1.5,-2,3000.25\n0.04,5,6\n",
        ",0,1,2\n0,1.5,-2,3000.25\n1,0.04,5,6\n",
        "frame,a,b,c\nfirst,1.5,-2,3000.25\nsecond,0.04,5,6\n",
        ",1.5,-2,3000.25\n,0.04,5,6\n",
        "a,b,c,remarks\n1.5,-2,3000.25,checked\n0.04,5,6,dim\n",
    ],
)
def test_layouts(read, text):
    assert read(text) == TABLE


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac-roman"],
)
def test_encodings(read, encoding):
    assert read("Intensität;µW;été\r\n1,5;-2;3000,25\r\n0,04;5;6\r\n".encode(encoding)) == TABLE


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-0.5i\n3,1e-3-2e1i",
        "(1+2j) (-0-0.5j)\n(3+0j) (0.001-20j)",
        "1 + 2i  0 - 0.5i\n3 + 0i  .001 - 20i",
        "1+2i;-0,5i\n3;0,001-20*I",
    ],
)
def test_complex_numbers(read, text):
    assert read(text) == [[1 + 2j, -0.5j], [3, 0.001 - 20j]]


@pytest.mark.parametrize(
    "text, values",
    [
        ("y\n1.5\nNaN\n", [1.5, np.nan]),
        ("1.5,2,3", [1.5, 2, 3]),
        ("1,5\n2,05\n3,25\n", [1.5, 2.05, 3.25]),
        ("1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ("1,5+2i\n2,25-0,5i\n", [1.5 + 2j, 2.25 - 0.5j]),
        ("index,y\n1,0.5\n2,0.25\n3,7\n", [0.5, 0.25, 7]),
        ("a,b\n1,5\n7,25\n", [[1, 5], [7, 25]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("1,0\n0,1\n1,1\n", [[1, 0], [0, 1], [1, 1]]),
    ],
)
def test_vectors_and_whole_numbers(read, text, values):
    np.testing.assert_array_equal(
        read(text, decimal="." if text.startswith("1,0") else None), values
    )


@pytest.mark.parametrize(
    "text, as_point, as_comma",
    [
        ("1,5\n2,25\n", [[1, 5], [2, 25]], [1.5, 2.25]),
        ("1,234;5\n", [1234, 5], [1.234, 5]),
        ("1.234;5\n", [1.234, 5], [1234, 5]),
    ],
)
def test_a_true_ambiguity_is_named_and_can_be_settled(read, text, as_point, as_comma):
    with pytest.raises(FileError, match="--decimal"):
        read(text)
    assert (read(text, decimal="."), read(text, decimal=",")) == (as_point, as_comma)


@pytest.mark.parametrize(
    "content, cause",
    [
        ("1.5,2,3\n4,5,6\n7.5,8", "line 3: 2 values, but line 1 has 3"),
        ("1.5,,3\n4,5,6", "line 1, column 2: the value is missing"),
        ("1.5,2x,3\n4,5,6", "line 1, column 2: '2x' is not a number"),
        ("1.5x\n2.5\n", "line 1, column 1"),
        ("1.5\n2.5\nTotal\n", "line 3"),
        ("1.5;2,5\n", "'2,5' is not a number"),
        ("#DIV/0!,2.5,3\n4,5,6", "line 1, column 1: '#DIV/0!'"),
        ("y\nn/a\n2.5\n", "line 2, column 1: 'n/a'"),
        ("1.5,(2.5),3\n4,5,6", "column 2"),
        ("just words\n", "no numbers"),
        ("", "empty"),
        (b"\x80\x04\x95\x01\x02\x03 a pickle", "none of the formats"),
    ],
)
def test_faults_are_named(read, content, cause):
    with pytest.raises(FileError, match=cause):
        read(content)

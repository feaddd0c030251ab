"""Files as spreadsheets save them give the clean file's numbers, or a message that names the cell."""

import numpy as np
import pytest

from jaxhet.calibration import FileError, read_life_table, read_parameters, read_targets
from jaxhet.files.text import MAX_BYTES

CLEAN = "beta,gamma\n0.95,2\n0.985,1.5\n"
NAMES = ["beta", "gamma", "delta"]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",,\n")),
        ("Paramètres révisés\n" + CLEAN).encode("cp1252"),
        ("Параметры\n" + CLEAN).encode("cp1251"),
        "beta;gamma\n0,95;2\n0,985;1,500\n",
        "sep=;\nbeta;gamma\n0,95;2\n0,985;1,5\n",
        "beta;gamma\n0.95;2\n0.985;1.500\n",
        "beta\tgamma\n0,95\t2\n0,985\t1,5\n".encode("utf-16"),
        "beta  gamma\n0.95  2\n0.985 1.5\n",
        'beta,gamma\n"0,95",2\n"0,985","1,5"\n',
        "Sweep of beta, gamma\nExported,2024\n,\n" + CLEAN,
        "beta\n" + CLEAN,
        "# a comment\n" + CLEAN + "# another, with a comma\n",
        " BETA , Gamma \n95%,+2.0\n 9.85E-01\u00a0,'1.5\n",
        ",beta,gamma\n0,0.95,2\n1,0.985,1.5\n",
        "beta,gamma\n0.95,2\nbeta,gamma\n0.985,1.5",
    ],
    ids=lambda content: ascii(content)[:40],
)
def test_every_form_gives_the_clean_files_numbers(saved, content):
    table = read_parameters(saved(content), names=NAMES)
    assert {name: column.tolist() for name, column in table.items()} == {"beta": [0.95, 0.985], "gamma": [2, 1.5]}


@pytest.mark.parametrize("names", [NAMES, None])
def test_one_column_with_decimal_commas_below_a_title(saved, names):
    assert read_parameters(saved("My first sweep\nbeta\n0,95\n0,96\n"), names=names)["beta"].tolist() == [0.95, 0.96]


def test_columns_of_remarks_are_kept_as_text(saved):
    table = read_parameters(saved("Scenario,beta,Remarks\n1,0.95,as in the paper\n"), names=NAMES)
    assert {name: column[0] for name, column in table.items()} == {
        "Scenario": "1",
        "beta": 0.95,
        "Remarks": "as in the paper",
    }


def test_seeded_tables_survive_every_locale(saved):
    rng = np.random.default_rng(0)
    for delimiter, mark in [(",", "."), (";", ","), ("\t", ","), ("\t", "."), (";", ".")]:
        values = rng.normal(size=(30, 3)) * 10.0 ** rng.integers(-9, 9, size=(30, 3))
        lines = [NAMES, *([repr(value).replace(".", mark) for value in row] for row in values.tolist())]
        table = read_parameters(saved("\n".join(map(delimiter.join, lines))))
        np.testing.assert_array_equal(np.column_stack(list(table.values())), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('beta,gamma\n0.95,"1,500"\n', "cell B2 .gamma.: '1,500' may be 1.5 or 1500"),
        ("beta;gamma\n\n0,95;1.500\n", "cell B3 .gamma.: '1.500' may be 1.5 or 1500"),
        ("gamma\n1,500\n", "cell A2.*may be"),
        ("beta,gamma\n0,95,2\n", "cell C2: '2' has no heading.*semicolons"),
        ("beta,gamma\n0.95\n", "cell B2.*empty"),
        ("beta,gamma\n#N/A,2\n", "cell A2.*not a number"),
        ("beta,gamma\n0.95,nan\n", "cell B2.*not a number"),
        ("beta,gamma\n0.95,1e999\n", "cell B2.*not a number"),
        ("beta,gamma\n0.95,01.Feb\n", "cell B2.*not a number"),
        ("Title\nbeta,gama\n0.95,2\n", "cell B2: Unknown parameter 'gama'. Did you mean 'gamma'"),
        ("beta,Beta\n0.95,2\n", "cell B1: 'Beta' repeats 'beta'"),
        ('label,beta\n"a,0.9\nb,0.8\nc,0.7\n', "line 2: a quotation mark"),
        ("label,beta\na,0.9\nb,0.8\nTotal,1.7\n", "cell A4.*row of totals"),
        ("beta,gama\n0.95,n/a\n", "Did you mean 'gamma'"),
        ("0.95,2\n", "no header"),
        ("beta,gamma\n", "no rows"),
        ("\n", "is empty"),
        (b"PK\x03\x04", "Save the sheet as CSV"),
        (b"\x89PNG\r\n\x1a\n\x00abc", "not a text file"),
    ],
)
def test_an_ambiguous_or_faulty_file_names_the_cell(saved, content, message):
    with pytest.raises(FileError, match=message):
        read_parameters(saved(content), names=NAMES)


def test_thousands_are_read_when_the_file_or_the_caller_settles_it(saved):
    assert read_parameters(saved("beta;gamma\n1.234,5;1.500\n"))["gamma"] == 1500
    assert read_parameters(saved("beta;gamma\n0,95;1.500\n"), decimal=",")["gamma"] == 1500
    assert read_parameters(saved("gamma\n1,500\n"), decimal=",")["gamma"] == 1.5


def test_a_file_past_the_limit_or_missing_is_refused(saved, tmp_path):
    with pytest.raises(FileError, match="limit of 10 MB"):
        read_parameters(saved(b"1" * (MAX_BYTES + 1)))
    with pytest.raises(FileError, match="Cannot read"):
        read_parameters(tmp_path / "absent.csv")


def test_targets_with_weights_errors_and_parameters(saved):
    content = "US data\nMoment;Value;Weight;Standard error;Parameter;Source\ngini;77,5 %;2;0,5;beta;SCF\nK;3;1;2\n"
    targets = read_targets(saved(content))
    assert targets.values == {"gini": 0.775, "K": 3} and targets.weights == {"gini": 2, "K": 1}
    assert targets.covariance == {"gini": 0.25, "K": 4} and targets.parameters == ("beta",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("moment,target\nK,1\nK,2\n", "cell A3.*also on line 2"),
        ("moment,target,weight\nK,1,-1\n", "cell C2.*negative"),
        ("moment,target,se\nK,1,0.1\nY,1,\n", "cell C3.*empty"),
        ("moment,target,wieght\nK,1,1\n", "Did you mean 'weight'"),
        ("moment,weight\nK,1\n", "needs a column headed 'target'"),
    ],
)
def test_faulty_targets_are_named(saved, content, message):
    with pytest.raises(FileError, match=message):
        read_targets(saved(content))


@pytest.mark.parametrize(
    "content",
    [
        "age,survival\n60,0.9\n61,0.5\n62,0.3\n",
        "Life table, 2020\n\n Year  Age   qx  ex\n 2020   60  0.1  20\n 2020   61  0.5  19\n 2020  62+  1.0  18\n",
        'Age,lx\n60,"2,000"\n61,"1,800"\n62,900\n',
        "AGE;Alive\n60;2.000\n61;1.800\n62;900\n",
    ],
)
def test_life_tables_of_each_kind_give_survival(saved, content):
    np.testing.assert_allclose(read_life_table(saved(content)), [0.9, 0.5, 0])
    np.testing.assert_allclose(read_life_table(saved(content), first_age=61), [0.5, 0])
    np.testing.assert_allclose(read_life_table(saved(content), last_age=61), [0.9, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("age,qx\n60,0.1\n65,0.2\n", "cell A3.*rise by one"),
        ("age,qx\n60,12.5\n61,14\n", "cell B2.*between 0 and 1"),
        ("age,lx\n60,90\n61,95\n", "cell B3.*more are alive"),
        ("age,ex\n60,20\n", "needs a column headed 'survival' or 'death' or 'alive'"),
    ],
)
def test_faulty_life_tables_are_named(saved, content, message):
    with pytest.raises(FileError, match=message):
        read_life_table(saved(content))

"""Files as spreadsheets save them give the clean file's numbers, or a message that names the cell."""

import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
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
        "beta \u00a0gamma\n0.95\u00a0 2\n0.985 1.5\n",
        "\x1b[32mMy sweep\x1b[0m\n" + CLEAN,
        CLEAN + "\x1a",
        'beta,gamma\n"0,95",2\n"0,985","1,5"\n',
        "Sweep of beta, gamma\nExported,2024\n,\n" + CLEAN,
        "beta\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        "# a comment\n" + CLEAN + "# another, with a comma\n",
        " BETA , Gamma \n95%,+2.0\n 9.85E-01\u00a0,'1.5\n",
        ",beta,gamma\n0,0.95,2\n1,0.985,1.5\n",
        "beta,gamma\n0.95,2\nbeta,gamma\n0.985,1.5",
        "beta,gamma\n19/20,2\n.985,3 / 2\n",
        "#,beta,gamma\n1,0.95,2\n2,0.985,1.5\n",
        ",Unnamed: 0,beta,gamma\n0,0,0.95,2\n1,1,0.985,1.5\n",
        '"beta" "gamma"\n"1" 0.95 2\n"2" 0.985 1.5\n',
        '"beta"\t"gamma"\n"1"\t0.95\t2\n"2"\t0.985\t1.5\n',
        '"";"beta";"gamma"\n"1";0,95;2\n"2";0,985;1,5\n',
        "# My sweep\n# beta gamma\n9.499999999999999556e-01 2.0e+00\n9.85e-01 1.5e+00\n",
        "# beta,gamma\n0.95 2\n0.985 1.5\n",
        "# beta, gamma\n0.95,2\n0.985,1.5\n",
    ],
    ids=lambda content: ascii(content)[:40],
)
def test_every_form_gives_the_clean_files_numbers(saved, content):
    table = read_parameters(saved(content), names=NAMES)
    assert {name: column.tolist() for name, column in table.items()} == {"beta": [0.95, 0.985], "gamma": [2, 1.5]}


@pytest.mark.parametrize("names", [NAMES, None])
def test_one_column_with_decimal_commas_below_a_title(saved, names):
    assert read_parameters(saved("My first sweep\nbeta\n0,95\n0,96\n"), names=names)["beta"].tolist() == [0.95, 0.96]


@pytest.mark.parametrize("rows", [1, 300])
@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        *((label, "utf-8") for label in ("β", "Δr≥0", "\u22121", "✓ →", "Zürich", "coding: latin1 é")),
        *(("Zürich β", encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *((label, "cp1252") for label in ("Genève", "España", "r \u2013 g", "5 €")),
        ("ポイント", "cp932"),  # its second byte is a bar
    ],
    ids=ascii,
)
def test_labels_keep_their_letters(saved, label, encoding, rows):
    table = read_parameters(saved(("label|beta\n" + f"{label}|0.9\n" * rows).encode(encoding)))
    assert table["label"].tolist() == [label] * rows and table["beta"].tolist() == [0.9] * rows


def test_every_reader_takes_an_encoding(saved):
    path = saved("label,beta\nдля,0.9\n".encode("cp1251"))
    assert read_parameters(path, encoding="cp1251")["label"] == "для"
    with pytest.raises(FileError, match="not valid utf-8"):
        read_parameters(path, encoding="utf-8")
    with pytest.raises(FileError, match="Unknown encoding 'russian'"):
        read_parameters(path, encoding="russian")
    assert read_targets(saved("moment,target\nдля,3\n".encode("koi8-r")), encoding="koi8-r").values == {"для": 3}
    path = saved("age;lx\n0;100\u00a0000\n1;90\u00a0000\n".encode("mac-roman"))
    assert read_life_table(path, encoding="mac-roman").tolist() == [0.9, 0]
    with pytest.raises(FileError, match=r"cell B2.*garbled.*encoding="):
        read_life_table(path)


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
        (b"<stata_dta>\x00", "export delimited"),
        ('beta,label\n0.9,"a\n0.8,b\n', "line 2: a quotation mark"),
        ('beta,label\n0.9,"a\n0.8,b', "line 2: a quotation mark"),
        ('beta,label\n0.9,"\n0.8,"\n0.7,c\n', "line 2: a quotation mark"),
        ('beta label\n0.9 "a\n0.8 b\n', "line 2: a quotation mark"),
        ("beta\n0.9\n\nbeta,gamma\n0.95,2\n", "line 2: these numbers stand above the header, on line 4"),
        ("label,beta\na,0.9\n\nlabel,beta,gamma\nb,0.95,2\n", "line 2: these numbers stand above"),
        ("0.9,3\nbeta,gamma\n0.95,2\n", "line 1: these numbers stand above"),
        ("delta,0.1\nbeta,gamma\n0.95,2\n", "line 1: these numbers stand above"),
        ("beta,gamma\n0.95,2\n\ngamma,beta\n3,0.9\n", "line 4: this header differs"),
        ("label,beta\na,0.9\n#low,0.8\n", "line 3: '#low' may be a label or a comment"),
        ("beta,method\n0.9,lottery\n", "cell B1.*cannot differ by row"),
        ("beta,share\n0.9,(0.1)\n", "Unknown parameter 'share'"),
        ("beta,gamma\n0.9,1/0\n", "cell B2.*not a number"),
        ("beta,gamma\n0.9,1 1/2\n", "cell B2.*not a number"),
        (",beta\n0.5,0.9\n", "cell A2.*no heading"),
        ('"label","beta"\n"a",0.9,2\n', "cell C2.*no heading"),
        (b"\x89PNG\r\n\x1a\n\x00abc", "not a text file"),
    ],
)
def test_an_ambiguous_or_faulty_file_names_the_cell(saved, content, message):
    with pytest.raises(FileError, match=message):
        read_parameters(saved(content), names=NAMES)


@pytest.mark.parametrize("names", [NAMES, None])
@pytest.mark.parametrize("second", ["per year,ratio", "NA,NA", "NA,NA\nNA,NA"])
def test_a_row_of_words_below_the_header_is_not_taken_for_it(saved, second, names):
    with pytest.raises(FileError, match=r"cell A2 .beta.*not a number"):
        read_parameters(saved(f"beta,gamma\n{second}\n0.95,2\n"), names=names)
    assert list(read_parameters(saved("My sweep, revised\n" + CLEAN), names=names)) == ["beta", "gamma"]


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
        "Age,Lx,lx\n60,95,100\n61,67,90\n62,22,45\n",
        "x,L(x),l(x)\n60,95,100\n61,67,90\n62,22,45\n",
        "AGE,LX\n60,100\n61,90\n62,45\n",
        "age,qx,lx,lx\n60,0.1,100,95\n61,0.5,90,67\n62,1,45,22\n",
        "year,age,sex,qx\n2010,60,Total,0.1\n2011,61,Total,0.5\n2012,62,Total,1\n",
        "age,px\n60-61,0.9\n61-62,0.5\n62 years and older,0\nSource: made up\n",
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
        ("Age,Lx\n60,95\n61,67\n", "cell B1.*years lived"),
        ("AGE,LX,LX\n60,100,95\n61,90,67\n", "cell C1.*repeats"),
        ("age,qx,qx\n60,0.1,0.2\n61,0.5,0.6\n", "cell C1.*repeats"),
        ("age,qx\n0-1,0.1\n1-5,0.2\n5-10,1\n", "cell A4.*single years"),
        ("age,qx\n0-1,0.1\n2-Jan,0.2\n", "cell A3.*rise by one"),
        ("age,qx\n60,0.1\nWomen\n61,0.2\n", "cell A3.*rise by one"),
        ("age,qx\n60,0.1\n61,0.2\nTotal,0.3\n", "cell A4.*rise by one"),
        ("year,age,qx\n2000,60,0.1\n2000,61,1\n2000,60,0.2\n2000,61,1\n", "cell B4.*one sex"),
        ("year,age,qx\n2000,60,0.1\n,61,1\n2001,60,0.2\n,61,1\n", "cell A3.*every row its year"),
        ("age,ex\n60,20\n", "needs a column headed 'survival' or 'death' or 'alive'"),
    ],
)
def test_faulty_life_tables_are_named(saved, content, message):
    with pytest.raises(FileError, match=message):
        read_life_table(saved(content))


# The layouts of the publishers, with made-up numbers.
SOCIAL_SECURITY = """United States life table functions and actuarial functions at 2.3 percent interest
based on the historical mortality probabilities used in the 2020 Trustees Report.
Females
,,,,,,,o,,,,,..,    ..    (12)
Year,x,q(x),l(x),d(x),L(x),T(x),e(x),D(x),M(x),A(x),N(x),a(x),12a(x)
2000,0,0.200000,100000,20000,90000,170000,1.70,100000,95000,0.9500,210000,2.1000,19.70
2000,1,0.500000,80000,40000,60000,80000,1.00,78000,76000,0.9700,110000,1.4100,11.42
2000,2,0.900000,40000,36000,20000,20000,0.50,38000,37000,0.9800,38000,1.0000,6.50
2001,0,0.100000,100000,10000,95000,212000,2.12,100000,94000,0.9400,250000,2.5000,24.50
2001,1,0.200000,90000,18000,81000,117000,1.30,88000,84000,0.9600,150000,1.7000,14.90
2001,2,0.900000,72000,64800,36000,36000,0.50,69000,67000,0.9800,69000,1.0000,6.50
"""
MORTALITY_DATABASE = """Oz, Life tables (period 1x1), Total\tLast modified: 03 Jun 2022;  Methods Protocol: v6 (2017)

  Year          Age         mx       qx    ax      lx      dx      Lx       Tx     ex
  2000           0            .        .     .       .       .       .        .      .
  2000           1            .        .     .       .       .       .        .      .
  2000           2+           .        .     .       .       .       .        .      .
  2001           0      0.10526  0.10000  0.50  100000   10000   95000   212000   2.12
  2001           1      0.22222  0.20000  0.50   90000   18000   81000   117000   1.30
  2001           2+     2.00000  1.00000  0.50   72000   72000   36000    36000   0.50
"""
CDC = [
    ["Table 1. Life table for the total population: Utopia, 2001"],
    ["Age (years)", "Probability of dying between ages x and x + 1", "Number surviving to age x", "Person-years lived"],
    [None, "qx", "lx", "Lx"],
    ["0\u20131", 0.1, 100000, 95000],
    ["1\u20132", 0.2, 90000, 81000],
    ["2 and over", 1.0, 72000, 36000],
    ["SOURCE: National Center for Made-up Statistics, Mortality, 2001."],
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("content", [SOCIAL_SECURITY, MORTALITY_DATABASE], ids=["ssa", "hmd"])
def test_one_year_is_read_from_a_file_of_several(saved, content):
    np.testing.assert_allclose(read_life_table(saved(content), year=2001), [0.9, 0.8, 0])
    np.testing.assert_allclose(read_life_table(saved(content.replace("2001", "2001-2009")), year="2001-2009")[0], 0.9)
    with pytest.raises(FileError, match=r"years 2000, 2001\. Choose one with year="):
        read_life_table(saved(content))
    with pytest.raises(FileError, match="none for 1999"):
        read_life_table(saved(content), year=1999)


@pytest.mark.filterwarnings("error")
def test_a_table_with_two_rows_of_headings_and_intervals_of_age(tmp_path):
    book = openpyxl.Workbook()
    for row in CDC:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "a.xlsx")
    pd.read_excel(tmp_path / "a.xlsx", header=None).to_csv(
        tmp_path / "b.csv", header=False, index=False, encoding="cp1252"
    )
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_life_table(path), [0.9, 0.8, 0])
        with pytest.raises(FileError, match="needs a column headed 'year'"):
            read_life_table(path, year=2001)


BOTH_SEXES = """\
Death probability a,Number of lives b,Life expectancy,Death probability a,Number of lives b,Life expectancy
0,0.200000,"100,000",1.70,0.100000,"100,000",2.12
1,0.500000,"80,000",1.00,0.200000,"90,000",1.30
2,0.900000,"40,000",0.50,0.900000,"72,000",0.50
a Probability of dying within one year.
"b Number of survivors out of 100,000 born alive."
"""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "top",
    [
        '"Period Life Table, 2001"\nExact age,Male,,,Female,,\n,',
        "Exact age,,Male,,,Female,\n,",
        "Exact age,Male,Male,Male,Female,Female,Female\nExact age,",
        ",MALES,,,FEMALES,,\n,,,,,,\nAge,",
    ],
    ids=["merged", "centred", "pandas", "typed"],
)
def test_one_sex_is_read_from_a_table_of_both_side_by_side(saved, top):
    np.testing.assert_allclose(read_life_table(saved(top + BOTH_SEXES), sex="male"), [0.8, 0.5, 0])
    np.testing.assert_allclose(read_life_table(saved(top + BOTH_SEXES), sex="Female"), [0.9, 0.8, 0])
    swapped = top.lower().replace("female", "WOMEN").replace("male", "female").replace("WOMEN", "male")
    np.testing.assert_allclose(read_life_table(saved(swapped + BOTH_SEXES), sex="male"), [0.9, 0.8, 0])
    for sex in (None, "both"):
        with pytest.raises(FileError, match='Choose one with sex="male"'):
            read_life_table(saved(top + BOTH_SEXES), sex=sex)
    with pytest.raises(FileError, match="Leave out sex="):
        read_life_table(saved(SOCIAL_SECURITY), year=2001, sex="male")


def test_a_survival_curve_is_not_taken_for_yearly_chances_in_silence(saved):
    with pytest.warns(UserWarning, match="cell B1.*share still alive"):
        read_life_table(saved("age,survival\n60,1\n61,0.9\n62,0.45\n"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [NAMES, None])
@pytest.mark.parametrize(
    "content",
    [
        "label,beta\n#1 patient,0.95\n#2 impatient,0.9\n",
        'label,beta\n"#1 patient",0.95\n# a remark\n#2 impatient,0.9\n',
        ",beta\n#1 patient,0.95\n#2 impatient,0.9\n",
        '"","beta"\n"#1 patient",0.95\n"#2 impatient",0.9\n',
        '"beta"\n"#1 patient" 0.95\n"#2 impatient" 0.9\n',
    ],
    ids=ascii,
)
def test_named_rows_keep_their_names(saved, content, names):
    table = read_parameters(saved(content), names=names)
    assert table["beta"].tolist() == [0.95, 0.9] and table["label"].tolist() == ["#1 patient", "#2 impatient"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("beta,gamma\n0.95,2\n#0.9,3\n", "line 3: a row that starts with #"),
        ("label,beta\na,0.95\n# b,0.9\n", "line 3: a row that starts with #"),
        ("beta,solver\n0.95,fast\n", "cell B1.*only a label"),
        ("wage,1.5\nbeta,gamma\n0.95,2\n", "line 1: this stands above the header"),
    ],
)
def test_what_is_left_out_is_named(saved, content, message):
    with pytest.warns(UserWarning, match=message):
        assert read_parameters(saved(content), names=NAMES)["beta"].tolist() == [0.95]


def test_a_column_that_was_meant_as_numbers_is_never_a_label(saved):
    assert read_parameters(saved("beta,alpha\n0.9,1/3\n"))["alpha"] == 1 / 3
    assert read_parameters(saved("beta,date\n0.9,2024-01-31\n"))["date"] == "2024-01-31"
    for cell in ("(0.1)", "$3", "0.3*", "1.5 pp", "1D-3"):
        with pytest.raises(FileError, match=r"cell B2.*not a number"):
            read_parameters(saved(f"beta,alpha\n0.9,{cell}\n"))


@pytest.mark.parametrize(
    "content",
    [
        "moment,target,se\nK,3,(0.5)\nY,1,[0.25]\n",
        "moment,target,Std. Error\nK,3,( 0.5 )\nY,1,1/4\n",
        "moment,target\nK,3 (0.5)\nY,1(0.25)\n",
        "moment;target\nK;3\n;(0,5)\nY;1\n;(0,25)\n",
        ",target,std.error\nK,3,0.5\nY,1,0.25\n",
        '"target" "se"\n"K" 3 0.5\n"Y" 1 0.25\n',
    ],
    ids=ascii,
)
def test_targets_as_papers_and_programs_print_them(saved, content):
    targets = read_targets(saved(content))
    assert targets.values == {"K": 3, "Y": 1} and targets.covariance == {"K": 0.25, "Y": 0.0625}


def test_a_target_in_brackets_is_not_guessed_at(saved):
    with pytest.raises(FileError, match=r"cell B3.*not a number"):
        read_targets(saved("moment,target\nK,3\nY,(0.5)\n"))


def test_the_default_exports_of_pandas_and_numpy(tmp_path):
    frame = pd.DataFrame({"beta": [0.95, 1 / 3], "gamma": [2, 1.234]}, index=["base", "low"])
    frame.to_csv(tmp_path / "a.csv")
    frame.to_excel(tmp_path / "b.xlsx", startrow=2, startcol=1)
    np.savetxt(tmp_path / "c.txt", frame, header="beta gamma")
    for path in tmp_path.iterdir():
        table = read_parameters(path)
        np.testing.assert_allclose([table["beta"], table["gamma"]], frame.T, rtol=1e-15)
        assert path.suffix == ".txt" or table["label"].tolist() == ["base", "low"]


def test_the_merged_cells_of_a_multiindex_fill_their_rows(tmp_path):
    path = tmp_path / "book.xlsx"
    grid = pd.MultiIndex.from_product([[0.9, 0.95], [1, 2.5]], names=["beta", "gamma"])
    frame = pd.DataFrame({"delta": [0.1, 0.2, 0.3, 0.4]}, grid)
    frame.to_excel(path, startrow=1, startcol=2)
    pd.testing.assert_frame_equal(pd.DataFrame(read_parameters(path)), frame.reset_index())
    frame.set_axis(pd.MultiIndex.from_product([["US", "UK"], ["low", "high"]])).to_excel(path)
    table = read_parameters(path, names=NAMES)
    assert table["name"].tolist() == ["US", "US", "UK", "UK"] and table["label"].tolist() == ["low", "high"] * 2
    rows = pd.MultiIndex.from_product([["K", "Y"], [None, None]], names=["moment", "note"])
    pd.DataFrame({"target": [3, "(0.5)", 1, "(0.25)"]}, rows).to_excel(path)
    assert read_targets(path).covariance == {"K": 0.25, "Y": 0.0625}


@pytest.mark.parametrize(
    ("flags", "calculated"),
    [
        (b'fullCalcOnLoad="1"', False),  # as XlsxWriter leaves it
        (b'fullCalcOnLoad="true"', False),
        (b'calcMode="manual" calcOnSave="0"', False),
        (b'calcCompleted="0"', False),
        (b"", True),
        (b'calcOnSave="0" fullCalcOnLoad="false"', True),
    ],
)
def test_a_formulas_stored_value_counts_only_if_it_was_calculated(tmp_path, flags, calculated):
    pd.DataFrame({"moment": ["K"], "target": ["=12/4"]}).to_excel(tmp_path / "a.xlsx", index=False, engine="openpyxl")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b'fullCalcOnLoad="1"', flags)
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>3</v>" if calculated else b"<v>0</v>", part))
    if calculated:
        assert read_targets(tmp_path / "b.xlsx").values == {"K": 3}
    else:
        with pytest.raises(FileError, match="cell B2: the formula has not been calculated"):
            read_targets(tmp_path / "b.xlsx")


def test_a_workbook_is_read_whole_or_says_why_not(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Remarks only"])
    first = book.create_sheet("First")
    for row in (["My sweep"], [], ["beta", "gamma"], [0.95, "1,5"], [0.985, 1.234]):
        first.append(row)
    book.save(path)
    assert (
        read_parameters(path)["gamma"].tolist() == read_parameters(path, decimal=",")["gamma"].tolist() == [1.5, 1.234]
    )
    for row in (["beta"], [0.9], ["=A2/2"]):
        (book["Second"] if "Second" in book else book.create_sheet("Second")).append(row)
    book.save(path)
    assert read_parameters(path, sheet="first")["beta"].tolist() == [0.95, 0.985]
    for sheet, message in [
        (None, "'First', 'Second'. Name one"),
        ("Second", "cell A3: the formula"),
        ("3", "no sheet"),
    ]:
        with pytest.raises(FileError, match=message):
            read_parameters(path, sheet=sheet)
    monkeypatch.setattr("jaxhet.files.workbooks.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(FileError, match="unpacks to more than the limit"):
        read_parameters(path)
    monkeypatch.setitem(sys.modules, "openpyxl.reader.excel", None)
    with pytest.raises(FileError, match="pip install openpyxl"):
        read_parameters(path)

"""Model files and `--set`, which need no solve."""

import inspect
import pathlib
from collections.abc import Sequence

import pytest

import jaxhet as jh
from jaxhet.calibration import FileError
from jaxhet.cli.model import Model, load_model, model_names, read_model_file

CLEAN = 'version = 1\nmodel = "aiyagari"\n\n[parameters]\nbeta = 0.95\nlimit = -1\nnodes = 60\n'


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "model.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "model.toml"

    return save


@pytest.fixture
def _with_lists(monkeypatch):
    def listed(*, beta: Sequence[float] = (0.9, 0.95), survival: Sequence[float] | None = None) -> jh.Aiyagari: ...

    monkeypatch.setattr(jh.models, "listed", listed, raising=False)
    monkeypatch.setattr(jh.models, "__all__", ["listed"])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        ("# Modèle\n" + CLEAN).encode("cp1252"),
        CLEAN.upper(),
        CLEAN.replace('"aiyagari"', "\u201caiyagari\u201d").replace("-1", "\u22121").replace(" ", "\u00a0"),
        CLEAN.replace("0.95", '"0,95"').replace("60", "60.0"),
        CLEAN.removeprefix("version = 1"),
        CLEAN.replace("0.95", ".95  # was .9").replace("-1", "-1."),
        CLEAN.replace("0.95", "19/20"),
        CLEAN.replace("0.95", "95%"),
    ],
    ids=range(11),
)
def test_every_form_gives_the_clean_files_model(saved, content):
    model = read_model_file(saved(content))
    assert model == Model("aiyagari", {"beta": 0.95, "limit": -1.0, "nodes": 60})
    assert type(model.settings["nodes"]) is int and type(model.settings["limit"]) is float


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "has version 2"),
        ("aiyagari", "ayagari", "Did you mean 'aiyagari'"),
        ("beta", "betta", "Did you mean 'beta'"),
        ("parameters", "paramters", "Did you mean 'parameters'"),
        ("[parameters]", "", "below a line .parameters."),
        ('model = "aiyagari"', "", "needs a line"),
        ("0.95", "0,95", "line 5.*decimal point"),
        ("0.95", "nan", "beta: it must be one finite number"),
        ("0.95", "[0.9, 0.95]", "beta: it must be one finite number"),
        ("0.95", "true", "beta: it must be one finite number"),
        ("60", "60.5", "nodes: it must be a whole number"),
        ("limit", "beta", "line 6.*given twice"),
        ("limit = -1", "[parameters]", "line 6.*given twice"),
        ("beta =", "beta:", "name = value"),
        ('"aiyagari"', "aiyagari", "needs quotation marks"),
        ("limit", "Beta", "'beta' is given twice"),
        ("60", "60\n" + "#" * 1_000_000, "limit of 1 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_faulty_file_names_the_cause(saved, old, new, message):
    with pytest.raises(FileError, match=message):
        read_model_file(saved(CLEAN.replace(old, new)))


def test_options_override_the_file(saved):
    model = load_model(str(saved('method = "degm"\n' + CLEAN)), ["Beta=0.9", "gamma = 1"], "lottery", None)
    assert model == Model("aiyagari", {"beta": 0.9, "limit": -1.0, "nodes": 60, "gamma": 1.0}, "lottery")


@pytest.mark.parametrize("name", model_names())
def test_each_model_takes_only_what_the_command_can_set(name):
    signature = inspect.signature(Model(name).constructor)
    assert issubclass(signature.return_annotation, jh.Economy)
    for keyword in signature.parameters.values():
        assert keyword.annotation in (int, float, Sequence[float]) and keyword.default is not keyword.empty


@pytest.mark.parametrize("name", model_names())
def test_each_model_survives_a_round_trip_through_its_file(saved, name):
    model = Model(name, tail="truncate")
    again = read_model_file(saved(model.to_toml()))
    assert again.parameters == model.parameters and again.to_toml() == model.to_toml()


@pytest.mark.usefixtures("_with_lists")
def test_lists_are_set_whole_or_by_entry(saved):
    assert read_model_file(saved('model = "listed"\n[parameters]\nbeta = [.5,\n 3/4]')).settings == {
        "beta": [0.5, 0.75]
    }
    model = load_model("listed", ["beta=0.8,0.9,1", "beta[1]=0.85"], None, None)
    assert model.parameters == {"beta[0]": 0.8, "beta[1]": 0.85, "beta[2]": 1}
    assert model.select(["beta"]) == list(model.parameters)
    with pytest.raises(ValueError, match="decimal commas"):
        model.set("beta", "[0,9, 0,95]")


@pytest.mark.usefixtures("_with_lists")
def test_survival_comes_from_a_life_table_beside_the_model_file(saved):
    path = saved('model = "listed"\n[parameters]\nsurvival = { file = "life.csv", first_age = 61, year = 2 }')
    pathlib.Path(path.parent, "life.csv").write_text("year,age,lx\n1,60,9\n1,61,5\n2,60,100\n2,61,80\n2,62,20\n")
    assert read_model_file(path).settings == {"survival": [0.25, 0.0]}

"""The commands, from arguments to output and exit code."""

import csv
import json
import os
import pathlib
import subprocess
import sys
import types

import pytest

import jaxhet as jh
from jaxhet.cli import main
from jaxhet.cli.model import read_model_file

EXAMPLES = pathlib.Path(__file__).parents[2] / "examples"
SMALL = [EXAMPLES / "aiyagari.toml", "--method", "lottery", "--set", "nodes=40", "--set", "states=5"]


@pytest.fixture
def jaxhet(capsys):
    def run(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return run


def test_solve_gives_the_papers_economy_with_derivatives_and_a_plot(jaxhet, tmp_path):
    code, out, _ = jaxhet("solve", "investment_risk", "--derivatives", "beta", "GAMMA", "--plot", tmp_path / "a.png")
    rows = {line.split()[0]: line.split()[1:] for line in out.partition("Moment")[2].splitlines()[1:]}
    (K, dK, _), (r, dr, _) = (map(float, rows[name]) for name in ("K", "r"))
    assert code == 0 and "d/d gamma" in out and "euler error" in out
    assert abs(K - 30.022205) < 0.002 and float(rows["gini_assets"][0]) == pytest.approx(0.241895, abs=2e-4)
    assert dr == pytest.approx((0.318 - 1) * (r + 0.0215) / K * dK, rel=1e-5) and -1 < dr < -0.9  # r is near 1/beta - 1
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usage
@pytest.mark.slow
def test_the_program_prints_json_and_keeps_what_it_compiles_for_all_values(tmp_path):
    def solve(beta):
        command = [sys.executable, "-m", "jaxhet", "solve", "huggett", "--json", "--method", "lottery", "--set", beta]
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
        run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=500)
        return run.returncode, json.loads(run.stdout), list((tmp_path / "jaxhet").glob("jit_*"))

    code, report, cached = solve("beta=0.95")
    assert code == 0 and report["ok"] and report["parameters"]["beta"] == 0.95
    assert 0 < report["values"]["r"] < 1 / 0.95 - 1
    assert report["moments"]["gini_assets"] is None  # bonds sum to zero
    code, report, still_cached = solve("top=3")
    assert code == 3 and report["status"] == "GRID_TOP_BINDS" and "values" not in report
    code, _, again = solve("beta=0.95001")
    assert cached and set(again) == set(still_cached)


def test_a_failed_solve_exits_with_three_and_reports_no_values(jaxhet):
    code, out, _ = jaxhet("solve", *SMALL, "--set", "top=3", "--json")
    assert code == 3 and json.loads(out)["status"] == "GRID_TOP_BINDS" and "values" not in json.loads(out)


def test_calibrate_meets_the_example_targets_and_writes_a_model_file(jaxhet, tmp_path):
    files = ["--targets", EXAMPLES / "targets.csv", "--out", tmp_path / "fit.toml", "--plot", tmp_path / "fit.svg"]
    code, out, _ = jaxhet("calibrate", *SMALL, *files, "--json")
    report, fitted = json.loads(out), read_model_file(tmp_path / "fit.toml")
    assert code == 0 and list(report["parameters"]) == list(report["standard_errors"]) == ["beta", "persistence", "sd"]
    solved = fitted.solve({})
    assert float(solved.values["K"] / solved.values["Y"]) == pytest.approx(3.0, rel=1e-6)
    assert float(jh.moments.gini(solved.population, "assets")) == pytest.approx(0.62, rel=1e-6)
    assert (tmp_path / "fit.svg").exists()


def test_sweep_writes_a_row_for_each_economy_and_refuses_another_models_folder(jaxhet, tmp_path):
    table = tmp_path / "table.csv"
    table.write_text((EXAMPLES / "parameters.csv").read_text() + "=broken,0.95,-2,0.6\n")
    arguments = ["sweep", *SMALL, "--parameters", table, "--out", tmp_path / "out", "--moments", "k / y"]
    code, out, errors = jaxhet(*arguments)
    with open(tmp_path / "out" / "results.csv", newline="") as file:
        *rows, broken = csv.DictReader(file)
    assert code == 0 and "1 of 5 rows failed" in errors and "K/Y" in out
    assert [row["status"] for row in rows] == ["OK"] * 4 and float(rows[1]["K"]) < float(rows[0]["K"])
    assert float(rows[0]["K/Y"]) == pytest.approx(0.36 / (float(rows[0]["r"]) + 0.08))
    assert (broken["label"], broken["K"], broken["status"]) == ("'=broken", "", "INVALID_INPUT")
    assert "gamma" in broken["message"]
    code, _, errors = jaxhet(*arguments, "--derivatives", "beta")
    assert code == 2 and "different outputs" in errors
    for option, difference in [
        ("--tail=truncate", "the tail was None and is now truncate"),
        ("--set=top=600", "top was 500.0 and is now 600.0"),
    ]:
        code, _, errors = jaxhet(*arguments, option)
        assert code == 2 and difference in errors
    assert jh.read_sweep(tmp_path / "out").values["K"][1] == float(rows[1]["K"])


@pytest.mark.parametrize(
    ("column", "message"), [("method\n0.9,lottery", "cannot differ by row"), ("model\n0.9,huggett", "other models")]
)
def test_a_setting_in_a_table_is_not_taken_for_a_label(jaxhet, tmp_path, column, message):
    (tmp_path / "table.csv").write_text("beta," + column)
    code, _, errors = jaxhet("sweep", *SMALL, "--parameters", tmp_path / "table.csv", "--out", tmp_path)
    assert code == 2 and message in errors


@pytest.mark.parametrize(("command", "flag"), [("sweep", "--parameters"), ("calibrate", "--targets")])
def test_a_table_is_read_in_the_encoding_that_is_named(jaxhet, tmp_path, command, flag):
    (tmp_path / "table.csv").write_bytes("для\n1\n".encode("cp1251"))
    arguments = [command, *SMALL, flag, tmp_path / "table.csv", "--out", tmp_path / "out"]
    code, _, errors = jaxhet(*arguments, "--encoding", "cp1251")
    assert code == 2 and "'для'" in errors


def test_unreachable_targets_exit_with_four_and_write_no_model(jaxhet, tmp_path, monkeypatch):
    class Saver(jh.Economy):
        beta: float

        def guess(self):
            return {"r": 0.01}

        def conditions(self, past, now, future, totals):
            return {"euler": self.beta * (1 + now["r"]) - 1}

    def saver(*, beta: float = 0.9) -> Saver:
        return Saver(beta)

    monkeypatch.setattr(jh.models, "saver", saver, raising=False)
    monkeypatch.setattr(jh.models, "__all__", ["saver"])
    (tmp_path / "targets.csv").write_text("moment,target\nr,1%\n")
    arguments = ["calibrate", "saver", "--targets", tmp_path / "targets.csv"]
    code, out, _ = jaxhet(*arguments, "--free", "beta=0.5:0.95", "--out", tmp_path / "fit.toml")
    assert code == 4 and "on a bound" in out and not (tmp_path / "fit.toml").exists()
    code, out, _ = jaxhet(*arguments, "--json")
    assert code == 0 and json.loads(out)["parameters"] == pytest.approx({"beta": 1 / 1.01})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "investmentrisk"], "Did you mean 'investment_risk'"),
        (["solve", "absent.toml"], "Cannot read absent.toml"),
        (["solve", "aiyagari", "--set", "bta=1"], "Did you mean 'beta'"),
        (["solve", "aiyagari", "--set", "beta"], "NAME=VALUE"),
        (["solve", "aiyagari", "--set", "beta=\x1b[2J"], "is not a number"),
        (["solve", "aiyagari", "--set", "top=1,500"], "may be 1.5 or 1500"),
        (["solve", "aiyagari", "--derivatives", "nodes"], "cannot vary"),
        (["solve", "aiyagari", "--plot", "figure.txt"], "format of the plot"),
        (["solve", *SMALL, "--moments", "gini_asets"], "Did you mean 'gini_assets'"),
        (["solve", *SMALL, "--moments", "top150_assets"], "at most 100"),
        (["calibrate", *SMALL, "--targets", EXAMPLES / "parameters.csv"], "Unknown column 'beta'"),
        (["calibrate", *SMALL, "--targets", EXAMPLES / "targets.csv", "--free", "beta=0.9"], "LOW:HIGH"),
        (["solve", "aiyagari", "--set", "states=1e5"], "limit is 1,500"),
        (["solve", "aiyagari", "--set", "states=1000", "--set", "nodes=1e5"], "limit is 10,000,000"),
        (["sweep", *SMALL, "--parameters", "a.csv", "--out", "a", "--chunk-size", 10**9], "limit is 1,000,000"),
        (["replicate", "pareto"], "Did you mean 'pareto-tails'"),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_bad_input_exits_with_two_and_a_message(jaxhet, arguments, message):
    code, out, errors = jaxhet(*arguments)
    assert code == 2 and out == "" and message in errors and "\x1b" not in errors


def test_models_are_listed_and_printed_as_files(jaxhet, tmp_path):
    assert "investment_risk" in jaxhet("models")[1]
    (tmp_path / "model.toml").write_text(jaxhet("models", "huggett")[1])
    assert read_model_file(tmp_path / "model.toml").settings["limit"] == -2


def test_replicate_hands_its_module_a_folder(jaxhet, tmp_path, monkeypatch):
    folders = []
    monkeypatch.setitem(sys.modules, "jaxhet.replication.pareto_tails", types.SimpleNamespace(run=folders.append))
    assert jaxhet("replicate", "pareto-tails", "--out", tmp_path / "new")[0] == 0
    assert folders == [tmp_path / "new"] and folders[0].is_dir()


@pytest.mark.slow
def test_check_grid_gives_each_result_its_error(jaxhet):
    code, out, _ = jaxhet("solve", *SMALL, "--check-grid", "--json")
    report = json.loads(out)
    assert code == 0 and 1e-3 < report["grid_error"]["K"] / report["values"]["K"] < 0.1
    assert "grid error" in jaxhet("solve", *SMALL, "--check-grid")[1]

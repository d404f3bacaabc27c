"""The `rfp` command."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest

import rfp_torch as rfp
from rfp_torch.cli import parser
from rfp_torch.formats.or_library import read_set_cover
from rfp_torch.methods import METHODS
from samplers.kernels import KERNELS
from tests.helpers import ROOT, long

GAMES = ROOT / "examples" / "games.py"
TRIANGLE = "begin\n3 3 integer\n0 1 0\n0 0 1\n12 -3 -4\nend\n"


def result(cli, *arguments, code=0):
    found, out, err = cli(*arguments, "--json")
    assert found == code, err
    return json.loads(out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def refusal(cli, *arguments):
    code, out, err = cli(*arguments)
    assert (code, out) == (2, "") and "Traceback" not in err
    return err


def test_help_does_not_import_torch():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rfp_torch", "--help"], cwd=ROOT, capture_output=True
    )
    assert run.returncode == 0 and b"compare" in run.stdout and b"| torch" not in run.stderr


def test_help_lists_every_method_and_kernel():
    assert parser.METHODS.split(", ") == ["auto", *METHODS] and parser.KERNELS.split(", ") == ["auto", *KERNELS]


def test_solve(cli, tmp_path):
    files = [part for flag in ("output", "checkpoint", "plot") for part in (f"--{flag}", tmp_path / f"{flag}.png")]
    answer = result(cli, "solve", GAMES, "--eps", 1e-6, "--method", "annealed", "--kernel", "hmc", "--seed", 0, *files)
    assert answer["lower"] <= 0 <= answer["upper"] and answer["x"] == pytest.approx([0.3], abs=1e-5)
    assert rfp.load(tmp_path / "output.png").value == rfp.load(tmp_path / "checkpoint.png").value == answer["value"]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    code, out, _ = cli("solve", f"{GAMES}:pursuit", "--seed", 0)
    assert code == 0 and "a mixture of 2 points" in out
    assert result(cli, "solve", f"{GAMES}:pursuit", "--method", "annealed", code=1)["status"] == "not_convex_concave"


def test_what_a_game_file_prints_stays_out_of_the_json(cli, write):
    path = write(f"print('loading')\n{GAMES.read_text()}\nif __name__ == '__main__': 1 / 0", "noisy.py")
    assert result(cli, "solve", path, "--max-seconds", 1e-9, code=1)["status"] == "time_limit"


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        ("x = (", [], "game.py, line 1: SyntaxError"),
        ("\n1 / 0", [], "game.py, line 2: ZeroDivisionError"),
        ("raise SystemExit", [], "exits when it is run"),
        ("game = 3", [], "no Game named 'game'"),
        (GAMES.read_text().replace("game =", "other ="), [], "game.py:other"),
        (GAMES.read_text(), ["--eps", "0"], "eps must be"),
        (GAMES.read_text(), ["--output", "no/such/place"], "cannot write"),
        (GAMES.read_text(), ["--plot", "plot.xyz"], ".png"),
    ],
    ids=range(8),
)
def test_solve_refuses(cli, write, source, flags, message):
    assert message in refusal(cli, "solve", write(source, "game.py"), *flags)


@pytest.mark.parametrize("command", ["solve", "matrix", "match", "cover", "sample"])
def test_a_missing_file_or_a_folder(cli, command, tmp_path):
    assert "absent: No such file" in refusal(cli, command, tmp_path / "absent")
    assert "Is a directory" in refusal(cli, command, tmp_path)


@pytest.mark.parametrize(("method", "eps"), [("auto", 1e-9), ("annealed", 1e-6), long("randomized", 0.4)])
def test_matrix(cli, write, method, eps):
    path, flags = write(",l,m,r\nup,3,-1,5\ndown,-2,1,4"), ["--method", method, "--eps", eps, "--seed", 0]
    answer = result(cli, "matrix", path, *flags)
    assert answer["lower"] <= 1 / 7 <= answer["upper"] and answer["gap"] <= eps
    assert (answer["rows"], answer["columns"], answer["status"]) == (["up", "down"], ["l", "m", "r"], "converged")
    assert answer["row_strategy"] + answer["column_strategy"] == pytest.approx([3 / 7, 4 / 7, 2 / 7, 5 / 7, 0], abs=eps)
    assert result(cli, "matrix", path, "--rows", "minimize", *flags)["value"] == pytest.approx(4, abs=eps)
    assert "row player minimizes" in cli("matrix", path, "--rows", "minimize")[1]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("matrices/soccer.txt", 0.5),
        ("matrices/rrps_bot_table_file.txt", 0.33425158),
        ("matrices/ssf2t_matchups.csv", 5),
        *(
            (f"gambit/{name}.nfg", v)
            for name, v in {"oneill": -0.2, "2x2const": 2 / 3, "e07": 8.8, "zero": 0, "csg2": 0}.items()
        ),
    ],
)
def test_public_matrices(cli, data, name, value):
    assert result(cli, "matrix", data / name)["value"] == pytest.approx(value, abs=1e-8)


def test_huge_payoffs_converge_by_default(cli, write):
    assert result(cli, "matrix", write("3e20,-1e20\n-2e20,1e20"))["value"] == pytest.approx(1e20 / 7)


def test_public_files_that_must_be_refused(cli, data):
    assert "not constant-sum" in refusal(cli, "matrix", data / "gambit/pd.nfg")
    assert "3 players" in refusal(cli, "matrix", data / "gambit/2x2x2.nfg")
    assert "empty" in refusal(cli, "sample", data / "polytopes/infeas.ine")
    assert "unbounded" in refusal(cli, "sample", data / "polytopes/nonfull.ine")


def test_match(cli, write, tmp_path):
    path = write("1: 1,2\n2: 1", "bids.soi")
    answer = result(cli, "match", path, "--capacity", 2, "--draw", 1)
    assert answer["margin"] < 1e-9 and sum(entry["probability"] for entry in answer["lottery"]) == pytest.approx(1)
    assert answer["draw"] == {"1": 2, "2": 1, "3": 1}
    places = write("item,places\n1,0", "places.csv")
    assert result(cli, "match", path, "--capacities", places)["lottery"][0]["matching"] == {
        "1": 2,
        "2": None,
        "3": None,
    }
    out = cli("match", write("A,B,C\nB,C,A\nC,A,B"), "--roommates")[1]
    assert "B 33.33%, C 33.33%, unassigned 33.33%" in out and "rank" in out
    assert "is an input" in refusal(cli, "match", path, "--output", path)


def test_names_stay_text_in_a_spreadsheet(cli, write, tmp_path):
    path = write("+1+1,@sum\n007,Łódź\nTRUE,MARCH1\nMark,Room 1")
    for flags, rest in (([], ["1.0"]), (["--draw", 0], [])):
        assert cli("match", path, "--output", tmp_path / "out.csv", *flags)[0] == 0
        with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
            assert list(csv.reader(file))[1:] == [
                ["'+1+1", "'@sum", *rest],
                ["'007", "Łódź", *rest],
                ["'TRUE", "'MARCH1", *rest],
                ["Mark", "Room 1", *rest],
            ]


@pytest.mark.parametrize(("name", "bound"), [("scp41", 429), ("scpe1", 3.479492), ("scpa1", 246.836842)])
def test_public_covers(cli, data, name, bound):
    path = data / "setcover" / f"{name}.txt"
    sets, costs, _ = read_set_cover(path)
    for cost, g in (("linear", float), ("sqrt", np.sqrt)):
        answer = result(cli, "cover", path, "--cost", cost)
        assert set().union(*(sets[at - 1] for at in answer["cover"])) == set().union(*sets)
        assert answer["lower_bound"] <= answer["cost"] == g(sum(costs[at - 1] for at in answer["cover"]))
        assert cost == "sqrt" or answer["lower_bound"] == pytest.approx(bound, abs=1e-6)


def test_cover(cli, write):
    out = cli("cover", write("3 3\n1 1 1\n2 1 2\n2 2 3\n2 1 3"))[1]
    assert "lower bound  1.5 " in out and "ratio        1.3333" in out


def test_sample(cli, write, tmp_path):
    arguments = ["sample", write(TRIANGLE), "--draws", 200, "--chains", 16, "--seed", 0]
    assert result(cli, *arguments, "--output", tmp_path / "z.npy")["mean"] == pytest.approx([4 / 3, 1], abs=0.1)
    assert "would not fit" in refusal(cli, *arguments, "--draws", 10**11)
    cli(*arguments, "--output", tmp_path / "z.csv")
    assert cli(*arguments)[1] == (tmp_path / "z.csv").read_text()
    assert (
        np.loadtxt(tmp_path / "z.csv", delimiter=",", skiprows=1).reshape(16, 200, 2) == np.load(tmp_path / "z.npy")
    ).all()


def test_compare(cli, write, tmp_path):
    own = write(
        "import samplers\nspace = samplers.Box([0], [1])\nenergy = lambda z: 2 * z[0]\nmean = 0.343482", "own.py"
    )
    flags = [
        "--kernels",
        "hmc,exact",
        "--dtypes",
        "float32",
        "float64",
        "--chains",
        "16,32",
        "--draws",
        100,
        "--seed",
        0,
    ]
    answer = result(cli, "compare", "dirichlet3", own, *flags, "--devices", "cpu", "--plot", tmp_path / "plot.png")
    assert (
        len(answer["results"]) == 12
        and (tmp_path / "plot.png").exists()
        and "'exact' cannot" in " ".join(answer["notes"])
    )
    assert all(row["compiled"] == (row["dtype"] == "float64") for row in answer["results"] if row["kernel"] == "hmc")
    assert all(row["mean_error"] < 4.5 and row["ess_per_second"] > 0 for row in answer["results"])
    code, out, err = cli("compare", write(TRIANGLE, "t.ine"), "--kernels", "nuts", "--draws", 20)
    assert code == 0 and "ESS/evaluation" in out and (answer["cuda"] or "no CUDA device" in err)
    assert "unknown target" in refusal(cli, "compare", "banana")


def test_compare_repeats_a_model_and_goes_on_past_a_failure(cli, write):
    model = (
        "import pyro\ndef model(s):\n    pyro.sample('z', pyro.distributions.Normal(0.0, s))\nargs, mean = (2.0,), 0"
    )
    improper = "import samplers\nspace, energy = samplers.Reals(1), lambda z: z[0]"
    targets = write(improper, "improper.py"), write(model, "model.py")
    answer = result(cli, "compare", *targets, "--kernels", "hmc", "--draws", 20, "--repeats", 2, "--seed", 0)
    (row,) = answer["results"]
    assert row["least_ess_per_second"] <= row["ess_per_second"] < row["most_ess_per_second"] and row["mean_error"] < 5
    assert any("failed" in note and "looks improper" in note for note in answer["notes"])

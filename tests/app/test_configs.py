"""What users type and save, read through `--cfg job` or refused before any solving."""

import codecs
import math
from dataclasses import fields

import pytest
import torch
import yaml

from torchrcc.app.settings import Settings
from torchrcc.planning.options import Options


@pytest.fixture
def config(command):
    def composed(*arguments):
        ran = command("--cfg", "job", "--config-dir", "conf", *arguments)
        assert ran.code == 0, ran.err
        return yaml.safe_load(ran.out)

    return composed


def test_the_defaults_are_those_of_the_solver():
    assert Settings().options() == Options()
    assert {field.name for field in fields(Options)} <= {field.name for field in fields(Settings)}


def test_groups(config):
    chosen = config("schedule=logarithmic", "device=cuda:3")
    assert (chosen["schedule"], chosen["device"]) == ("logarithmic", "cuda:3")
    assert chosen["problem"]["_target_"].endswith("Pooling")


def test_typed_values(config):
    typed = {
        "5%": 0.05,
        "0.1 %": 0.001,
        "-.5": -0.5,
        "\u22122": -2,
        ".5e3": 500.0,
        "1e-3": 0.001,
        "inf": math.inf,
        "[5%,10%]": [0.05, 0.1],
        "{spec:5%}": {"spec": 0.05},
        "'5%'": "5%",
        "'010'": "010",
        "2026-01-05.csv": "2026-01-05.csv",
        "usine (été) d'Anne.json": "usine (été) d'Anne.json",
        "plant(2).json": "plant(2).json",
        "a=b.csv": "a=b.csv",
        "C:\\données\\plant.json": "C:\\données\\plant.json",
    }
    read = config("particles=1e3", *(f"+problem.key{at}={text}" for at, text in enumerate(typed)))
    assert [read["problem"][f"key{at}"] for at in range(len(typed))] == list(typed.values())
    assert read["particles"] == 1000


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("problem.delta=0,05", ["0.05"]),
        ("-m problem.delta=0,05", ["0.05"]),
        ("-m problem.delta=0,05,0,1", ["decimal point"]),
        ("seed=1,2", ["-m"]),
        ("seed=010", ["seed", "leading zero"]),
        ("+problem.range=[0,05]", ["decimal"]),
        ("+problem.range=[0,", ["brackets"]),
        ("problem.delta=5", ["delta", "0.05"]),
        ("problem.delta=small", ["problem.delta", "small"]),
        ("problem.detla=0.1", ["problem.detla"]),
        ("+problem.detla=0.1", ["'delta'"]),
        ("delta=0.1", ["problem.delta"]),
        ("sede=1", ["'seed'"]),
        ("+sede=1", ["'seed'"]),
        ("seed=1.5", ["seed", "1.5"]),
        ("seed=-1", ["seed"]),
        ("prove=perhaps", ["prove"]),
        ("seed=${nothing}", ["nothing"]),
        ("problem=poolling", ["'pooling'"]),
        ("problem=shop", ["--config-dir"]),
        ("problem=network", ["problem.file"]),
        ("schedule=fast", ["geometric"]),
        ("method=best", ["exact"]),
        ("device=gpu", ["cuda"]),
        ("device=0", ["cuda:N"]),
        ("problem=null", ["'null'"]),
        ("=3", ["key=value"]),
        ("-m problem=nothing,pooling", ["'nothing'"]),
        (f"device=cuda:{torch.cuda.device_count()}", ["CUDA devices"]),
        ("audit plan.csv", ["audit=plan.csv"]),
        ("audit=nowhere.csv", ["nowhere.csv"]),
        ("history=nowhere.csv", ["nowhere.csv"]),
        ("objective=5", ["audit"]),
        ("checkpoint_every=-1", ["checkpoint_every"]),
        ("--seed 3", ["key=value"]),
        ("--config-dir nowhere", ["nowhere"]),
        ("--config-name nothing", ["nothing"]),
        ("problem._target_=absent.Plant", ["'absent'", "current directory"]),
        ("problem._target_=shop.Shpo", ["Shpo"]),
        ("-cd conf problem=shop problem.fault=raise", ["ZeroDivisionError", "shop.py, line", "no shop"]),
        ("-cd conf problem=shop +problem.price=nine", ["problem.price", "number"]),
    ],
)
def test_bad_input_gets_one_line(command, arguments, words):
    assert command(*arguments.split()).refused(*words)


def test_a_confidence_given_as_delta_draws_one_plain_warning(shop):
    ran = shop("problem.delta=95%", "audit={nothing:1}")
    assert ran.err.startswith("Warning: delta is 0.95") and ran.err.count("\n") == 2


def test_numbers_in_a_users_file(home, config):
    lines = ["a: -.5", "b: .5e3", "c: inf", "d: 5%", "e: 0,05", "f: 1e3", "g: '010'", "h: 1:30", "i: [0, 5%]"]
    (home / "conf/problem/mine.yaml").write_text("\n".join(lines))
    expected = [-0.5, 500.0, math.inf, 0.05, 0.05, 1000, "010", "1:30", [0, 0.05]]
    assert list(config("problem=mine")["problem"].values()) == expected


ALIASES = "a0: &a0 [1, 1, 1, 1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(25)
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: 1\nb: [0,05]", ["line 2", "decimal"]),
        ("a: {low: 1,5}", ["line 1", "decimal point"]),
        ("a: 010", ["line 1", "leading zero"]),
        ("a: 1,234", ["1234", "1.234"]),
        ("a: 1\na: 2", ["twice"]),
        ("a:\n\tb: 1", ["line 2", "spaces"]),
        ("- a", ["key: value"]),
        ("a: !!python/object/apply:os.getcwd []", ["not valid YAML"]),
        pytest.param("a: " + "[" * 10_000, ["nest"], id="deep"),
        pytest.param(ALIASES, ["limit"], id="aliases"),
        pytest.param("#" * 1_000_001, ["limit"], id="large"),
    ],
)
def test_a_doubtful_file_is_refused(home, command, text, words):
    (home / "conf/problem/mine.yaml").write_text(text)
    assert command("--config-dir", "conf", "problem=mine").refused("mine.yaml", *words)


@pytest.mark.parametrize(
    ("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (b"", "utf-16"), (b"", "utf-16-be"), (b"", "cp1252")]
)
def test_encodings_keep_the_package_line(home, config, mark, encoding):
    text = "# @package _global_\r\nseed: 7\r\nproblem:\r\n  name: café\r\n"
    (home / "conf/problem/mine.yml").write_bytes(mark + text.encode(encoding))
    read = config("problem=mine")
    assert (read["seed"], read["problem"]) == (7, {"name": "café"})


def test_a_users_file_wins_over_a_bundled_one_of_the_same_name(home, config):
    (home / "conf/problem/pooling.yaml").write_text("_target_: shop.Shop")
    assert config()["problem"] == {"_target_": "shop.Shop"}


def test_yaml_beside_yml_is_refused(home, shop):
    (home / "conf/problem/shop.yml").write_text("_target_: shop.Shop")
    assert shop().refused("shop.yaml", "shop.yml")


@pytest.mark.parametrize(
    "choice", ["problem: shop", "defaults: [{problem: shop}]", "defaults: [config, {override problem: shop}]"]
)
def test_a_users_main_file_is_laid_over_the_defaults(home, config, choice):
    (home / "conf/config.yaml").write_text(
        f"{choice}\nseed: 4\nparticles: 1e3\ndevice: cpu\nschedule: linear"
    )
    read = config("schedule=logarithmic")
    assert read["problem"]["_target_"] == "shop.Shop" and read["max_rounds"] == Options.max_rounds
    assert [read[key] for key in ("seed", "particles", "device", "schedule")] == [
        4,
        1000,
        "cpu",
        "logarithmic",
    ]


def test_one_file_can_hold_a_whole_study(home, command):
    (home / "study.yaml").write_text("problem:\n  _target_: shop.Shop\n  price: 10\n")
    read = yaml.safe_load(command("--config-name", "study.yaml", "--cfg", "job").out)
    assert read["problem"] == {"_target_": "shop.Shop", "price": 10}


def test_a_file_pasted_from_a_web_page_and_saved_on_windows(home, command):
    (home / "STUDY.YAML").write_text("seed:\u00a04\r\nprove: TRUE\r\n", encoding="utf-8-sig")
    for name in ("STUDY.YAML", "STUDY"):
        read = yaml.safe_load(command("--config-name", name, "--cfg", "job").out)
        assert (read["seed"], read["prove"]) == (4, True)


def test_an_empty_study_does_not_solve_the_default_problem(home, command):
    (home / "study.yaml").write_text("")
    assert command("--config-name", "study.yaml").refused("study.yaml is empty")


def test_a_misspelt_key_in_a_main_file_is_refused(home, command):
    (home / "conf/config.yaml").write_text("sede: 4")
    assert command("--config-dir", "conf").refused("'seed'")


def test_help_and_version(command):
    text = command("--help").out
    assert all(word in text for word in ("pooling", "logarithmic", "time_limit", "audit=plan.csv"))
    assert command("--version").out.startswith("torchrcc 0.")


@pytest.mark.parametrize(("launcher", "line"), [("pool", "n_jobs: -1"), ("slurm_gpu", "gpus_per_node: 1")])
def test_the_ready_launchers_compose(command, launcher, line):
    assert line in command(f"hydra/launcher={launcher}", "--cfg", "hydra", "-p", "hydra.launcher").out

from pathlib import Path

import pytest
from helpers import ROOT

from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, RobustConfig
from torch_vrhalpern.recipes._run.config import SHARED_DEFAULTS
from torch_vrhalpern.recipes._run.config_file import dump, flatten, given_in, load
from torch_vrhalpern.recipes.gan import _config as gan
from torch_vrhalpern.recipes.reproduce._config import ReproduceConfig
from torch_vrhalpern.recipes.robust import _config as robust

KINDS = {"gan": GanConfig, "robust": RobustConfig, "paper": ReproduceConfig}


def read(content, *overrides):
    Path("c.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(GanConfig, [Path("c.yaml")], overrides)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name)
def test_shipped_configs(path):
    """Those named after a recipe say that they hold its defaults."""
    given = given_in(load(KINDS[path.stem.partition("-")[0]], [path]))
    defaults = SHARED_DEFAULTS | (robust.DEFAULTS if path.stem.startswith("robust") else gan.DEFAULTS)
    assert given and (given.items() <= defaults.items()) == (path.stem in ("gan", "robust"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_exponents_marks_and_windows_line_ends(encoding):
    text = "# größe\r\nformat: 4\r\nevaluations: 1e4\r\nspectral_norm: yes\r\noptimizer:\r\n  lr: 1e-3\r\n"
    assert read(text.encode(encoding)) == GanConfig(
        evaluations=10_000, spectral_norm=True, optimizer=OptimizerConfig(lr=0.001)
    )


@pytest.mark.parametrize("text", ["no", "007", "1e3", "2024-01-02", "a: b", "[x]", "${HOME}", "null", "ü ñ"])
def test_text_stays_text(text):
    assert read(dump(GanConfig(data=text))).data == read("", "--data", text).data == text


@pytest.mark.parametrize("stamp", ["", "format: 1\n", "format: 2\n", "format: 3\n", "format: 4\n", "format: 5\n"])
def test_no_stamp_changes_what_a_config_means(stamp):
    assert read(f"{stamp}data: people.csv\nhidden: 8") == GanConfig(data="people.csv", hidden=8)


def test_settings_that_are_gone_are_named(caplog):
    assert read("format: 3\nprotect: false\ndense_layer: false\noptimizer:\n  relative: null") == GanConfig()
    assert "protect: false; dense_layer: false." in caplog.text
    for text, flags in ("dense_layer: false", []), ("", ["--format", "3"]), ("", ["--optimizer.relative", "false"]):
        with pytest.raises(ValueError, match=r"no longer a setting.*CHANGELOG"):
            read(text, *flags)


def test_the_command_line_wins():
    config = read("seed: 1\nbatch_size: 3\noptimizer:\n", "--seed", "2", "--image-size=5")
    assert (config.seed, config.batch_size, config.image_size) == (2, 3, 5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nbatchsize: 3", "line 2: there is no setting 'batchsize'. Did you mean 'batch_size'"),
        ("lr: 0.1", "Did you mean 'optimizer.lr'"),
        ("seed: 1\nseed: 2", "set twice"),
        ("optimizer:\n  name: vrhalpern-sop", "Did you mean 'vrhalpern-soap'"),
        ("loss: hing", "Did you mean 'hinge'"),
        ("batch_size: many", "batch_size"),
        ("optimizer:\n  lr: -1", "optimizer.lr must be a positive"),
        ("format: 99", "Upgrade"),
        ("format: four", "format 'four'"),
        ("optimizer:\n\tlr: 1", "not valid YAML.*line 2"),
        ("- 1", "key: value"),
        ("seed: 1\nbatch_size:\xa03", "line 2 has a no-break space"),
        ("optimizer:\n\xa0\xa0lr: 0.1", "line 2 has a no-break space"),
        ("data: \u202fdigits", "line 1 has a narrow no-break space"),
        ("data: !!python/object/apply:os.getcwd []", "tags"),
        ("a: &a [x, x]\nb: &b [*a, *a]\nc: [*b, *b]", "aliases"),
        pytest.param("a: " + "[" * 5000, "deep nesting", id="deep"),
        pytest.param("#" * 10**6, "64 KiB", id="oversized"),
    ],
)
def test_bad_configs(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("name", KINDS)
def test_help_lists_every_setting(name, capsys):
    with pytest.raises(SystemExit):
        cli.main([*(["reproduce"] if name == "paper" else ["train", name]), "--help"])
    output = capsys.readouterr().out
    assert all(f"--{key} " in output for key in flatten(KINDS[name]()))


def test_flags_as_people_spell_them():
    flags = "--spectral_norm --data ring --optimizer adam --epochs 10,000 --gradient_penalty 8/255 --label 007"
    config = load(GanConfig, [], flags.split())
    assert (config.spectral_norm, config.data, config.optimizer.name) == (True, "ring", "adam")
    assert (config.epochs, config.gradient_penalty, config.label) == (10_000, 8 / 255, "007")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--epochs 1.5", "epochs is '1.5'. Give a whole number"),
        ("--epochs 10.000", "Give a whole number"),
        ("--gradient_penalty 1/0", "Give a number"),
        ("--spectral_norm maybe", "Give true or false"),
        ("--data --seed 1", "--data has no value"),
        ("--hidden 1000000", "over the limit of 100,000"),
        ("--latent 1e9", "over the limit of 100,000"),
        ("--image_size 100000", "over the limit of 4,096"),
    ],
)
def test_bad_flags_are_named_in_plain_words(flags, message):
    with pytest.raises(ValueError, match=message):
        load(GanConfig, [], flags.split())


def test_help_groups_the_settings_by_the_data_that_they_serve(capsys):
    with pytest.raises(SystemExit):
        cli.main(["train", "gan", "--help"])
    _, for_any, for_pictures, for_tables, for_datasets = capsys.readouterr().out.split("\nsettings for ")
    assert "--minutes " in for_any and "--whiten " in for_pictures and "--workers " in for_datasets
    assert "--protect " in for_tables and "--protect " not in for_any + for_pictures

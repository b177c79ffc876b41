"""The layers, the shipped designs and the examples in the docs."""

import ast
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import ROOT, plane_waves, rng

import torchcsi as tc

LAYERS = [
    *(
        "checks",
        "options",
        "unused",
        "plugins",
        "atomic",
        "locks",
        "weight_files",
        "launch",
        "arguments",
        "tensors",
        "gradients",
        "devices",
    ),
    *("channels", "solvers", "sensing", "estimators"),
    *("feedback", "link", "network", "metrics", "io", "results"),
    *("comparisons", "datasets", "jobs", "learning", "benchmark"),
    *("api", "commands", "__main__", "__init__"),
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
USING_THEM = """
import numpy as np, torchcsi as tc
from torchcsi.commands.main import main
file = "h.npy --axes batch,slot,antenna,subcarrier --array 1x4x2 --subbands 4"
common = f"--channels {file} --metrics worst_sgcs --trials 4 --processes 1"
for words in (
    f"nmse {common} --methods matched --figures snr --snrs 20",
    f"rate {common} --methods matched --snrs 20 --overheads 0.5",
    f"feedback {common} --codecs signs --echo-overheads",
    f"feedback {common} --codecs strongest-port --echo-overheads --out scheme",
    f"encode {file} --codec signs --out r.npz",
    "decode r.npz --out w.npz",
):
    assert main(words.split()) == 0
h, options = np.load("h.npy"), {"metrics": "worst_sgcs", "subbands": 4, "trials": 4}
assert tc.sweep(h, "matched", snrs=20, **options).rows()[0]["worst_sgcs"] > 0
options |= {"array": "1x4x2", "echo_overheads": []}
assert tc.compare_codecs(h, "signs", **options).rows()[0]["feedback_bits"] == 16
"""


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)


def test_layers_import_one_way():
    for path in (ROOT / "torchcsi").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for package, *rest in imports(path):
            assert package != "lightning" or layer == "learning", path
            if package == "torchcsi" and rest:
                assert LAYERS.index(rest[0]) <= LAYERS.index(layer), path
                assert not any(part.startswith("_") for part in rest), path


@pytest.mark.parametrize("path", sorted((ROOT / "checkpoints").glob("*.npz")), ids=lambda x: x.stem)
def test_a_shipped_design_loads_and_its_command_is_listed(path):
    design = tc.Design.load(path)
    assert design.metadata["command"] in (ROOT / "checkpoints/README.md").read_text()
    sent = [(design.initial or design.pilots).symbols, *2 * [design.pilots.symbols]]
    number = int(path.stem.split("-")[-1])  # an overhead in percent, or for a cell the pilots
    count = round(number / 100 * 2048) if number < 100 else number
    assert len(torch.cat(sent)) == 3 * count
    assert torch.cat(sent).abs().square().mean() == pytest.approx(1, rel=1e-4)


def test_the_shipped_placement_beats_random_ones():
    generator = rng()
    h = tc.MarkovChannel().sample(256, 1, generator=generator)

    def nmse(pilots):
        theta = tc.PilotOperator(pilots, 64)
        return tc.nmse_db(
            tc.SCoSaMP()(tc.add_noise(theta(h), 2.048, generator=rng(1)), theta).channel, h
        )

    random = [
        nmse(tc.random_pilots(2048, 410, 32, generator=generator, symbols="cyclic-shift"))
        for _ in range(4)
    ]
    assert nmse(tc.Design.load(ROOT / "checkpoints/paper-cyclic-20.npz").pilots) < min(random) - 2


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLES.search(page.read_text())], ids=lambda x: x.stem
)
def test_the_examples_of_a_page_run(page, run, tmp_path, monkeypatch):
    """Python blocks and `$ torchcsi` lines run in order; a block headed `# name.py` is saved."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "checkpoints").symlink_to(ROOT / "checkpoints")
    names = {}
    for kind, text in EXAMPLES.findall(page.read_text()):
        if saved := re.match(r"# (\w+\.py)\n", text):
            (tmp_path / saved[1]).write_text(text)
        elif kind == "python":
            exec(text, names)
        else:
            printed = ""
            for line in text.replace("\\\n", " ").splitlines():
                if line.startswith("$ torchcsi "):
                    printed = run(*shlex.split(line)[2:]).out
                else:
                    assert line in printed


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Runs a file of examples/, and returns its variables."""

    def run(name):
        monkeypatch.chdir(tmp_path)
        with torch.random.fork_rng(devices=[]):
            return runpy.run_path(ROOT / "examples" / name)

    return run


def test_every_example_has_a_test():
    for path in (ROOT / "examples").glob("*.py"):
        assert f'example("{path.name}")' in Path(__file__).read_text()


def test_the_example_of_an_own_estimator(example, tmp_path):
    found = [row["nmse_db"] for row in example("own_estimator.py")["results"].rows()]
    assert found == pytest.approx([-18, 0, -24.5, -4], abs=2.5)
    assert (tmp_path / "own_estimator.png").exists()


def test_the_example_of_tracking(example):
    scores = example("track_a_panel.py")["scores"]
    assert scores[0] < -12
    assert scores[-1] == pytest.approx(-22.5, abs=1.5)


def test_the_example_of_an_own_network(example):
    scores = example("train_own_network.py")["scores"]
    assert scores[-1] < min(scores[0] - 3, -5)


def test_the_example_of_learning_end_to_end(example):
    found = example("learn_end_to_end.py")
    assert found["gain"].mean() > 2 * found["half_width"]


def test_the_tutorial_trains_a_codec_in_under_30_lines(example, tmp_path):
    pytest.importorskip("sionna")
    etype2, _, own, _ = example("train_a_codec.py")["results"].rows()
    assert own["feedback_bits"] == 32 >= etype2["feedback_bits"]
    assert own["sgcs_gap_low"] > 0.02
    assert list((tmp_path / "results").glob("*.png"))
    assert len((ROOT / "examples/train_a_codec.py").read_text().splitlines()) < 30


def test_a_new_estimator_codec_scheme_and_metric_are_one_file_and_one_line_each(tmp_path):
    """The blocks of docs/contributing.md are applied to a copy of the package."""
    shutil.copytree(ROOT / "torchcsi", tmp_path / "torchcsi")
    page = (ROOT / "docs/contributing.md").read_text()
    blocks = re.findall(
        r"^```py\n# (\S+?)(?:, in (\w+))?\n(.*?)^```", page, re.MULTILINE | re.DOTALL
    )
    assert len(blocks) == 8
    for name, registry, text in blocks:
        if registry:
            assert text.count("\n") == 1
            start = f"{registry} = {{\n"
            text = (tmp_path / name).read_text().replace(start, start + text)
        (tmp_path / name).write_text(text)
    np.save(tmp_path / "h.npy", plane_waves(4, 2, 8, 48).numpy())
    subprocess.run([sys.executable, "-c", USING_THEM], cwd=tmp_path, check=True, timeout=200)
    for command, method in (("nmse", "matched"), ("rate", "matched"), ("feedback", "signs/62/0/0")):
        row = tc.Results.load(tmp_path / f"results/{command}.json").rows()[0]
        assert row["method"] == method
        assert 0 < row["worst_sgcs"] < row["sgcs"]
    row = tc.Results.load(tmp_path / "scheme/feedback.json").rows()[0]
    assert (row["label"], row["feedback_bits"]) == ("Strongest port", 3)
    assert row["sgcs"] == pytest.approx(1 / 8, abs=0.1)
    assert np.load(tmp_path / "w.npz")["direction"].shape == (4, 2, 4, 8)


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in tc.__all__ if f"`{name}" not in text] == []

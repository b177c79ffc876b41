"""The layers, the shipped designs and the examples in the docs."""

import ast
import re
import runpy
import shlex

import pytest
import torch
from problems import ROOT, rng

import torchcsi as tc

LAYERS = [
    *("checks", "options", "plugins", "atomic", "tensors", "devices"),
    *("channels", "solvers", "sensing", "estimators"),
    *("feedback", "metrics", "io", "sweeps", "reports", "jobs", "learning", "benchmark"),
    *("api", "commands", "__main__", "__init__"),
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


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
    assert len(torch.cat(sent)) == 3 * round(int(path.stem[-2:]) / 100 * 2048)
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


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda x: x.stem)
def test_an_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        runpy.run_path(path)
    assert "NMSE" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in tc.__all__ if f"`{name}" not in text] == []

"""Rows, tables and CDFs."""

import csv
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import plane_waves

import torchcsi as tc
from torchcsi.results import cdfs, figures
from torchcsi.results.rows import COLUMNS
from torchcsi.results.tables import Table, latex_table

LABEL = r"=50% & $x_1^2$ \input{a} | #"


@pytest.fixture(scope="module")
def feedback():
    codecs = {"Rel-15": "type1", "Rel-16": "etype2", LABEL: "predictive"}
    options = {"array": "1x4x2", "subbands": 4, "bits": [62, 90], "echo_overheads": []}
    return tc.compare_codecs(plane_waves(8, 1, 8, 48), codecs, trials=8, **options)


def test_every_commands_rows_have_the_same_columns(feedback):
    sizes = {"num_subcarriers": 32, "num_antennas": 2, "num_taps": 4, "trials": 4, "slots": 1}
    nmse = tc.sweep("paper", "ls", overheads=0.5, digital=3, **sizes).rows()[0]
    rate = tc.sweep("paper", "ls", overheads=0.5, metric="rate", users=2, **sizes).rows()[0]
    own = next(row for row in feedback.rows() if row["label"] == LABEL)
    for row in (nmse, rate, own):
        assert list(row)[: len(COLUMNS)] == list(COLUMNS)
    assert (nmse["kind"], nmse["pilot_elements"], nmse["feedback_bits"]) == ("ls", 16, 96)
    assert (own["kind"], own["reference"]) == ("predictive", "Rel-16/62/0/0")
    # The released column "bits" has two meanings.
    assert nmse["bits"] == nmse["quantiser_bits"] == 3
    assert own["bits"] == own["feedback_bits"] == 62


def test_a_users_label_stays_text_in_every_file(feedback, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "save_figure", lambda *_: None)  # the CDF is enough to draw
    feedback.save(tmp_path)
    with (tmp_path / "feedback.csv").open() as file:
        assert "'" + LABEL in [row["label"] for row in csv.DictReader(file)]
    escaped = r"=50\% \& \$x\_1\textasciicircum{}2\$ \textbackslash{}input\{a\} \textbar{} \#"
    row = next(row for row in feedback.rows() if row["label"] == LABEL)
    line = next(x for x in (tmp_path / "feedback.tex").read_text().splitlines() if escaped in x)
    assert f"& {row['sgcs']:.3f} $\\pm$" in line
    lines = [line for line in str(feedback).splitlines() if line.startswith("|")]
    assert len({line.replace(r"\|", "").count("|") for line in lines}) == 1
    assert (tmp_path / "feedback_cdf_sgcs.png").exists()


@given(st.text(r"a-[*\{}$&#^_%~" + "\n", max_size=8))
def test_no_text_changes_the_structure_of_a_latex_table(text):
    lines = latex_table(Table(text, ["a", "b"], [[text, text]])).splitlines()
    assert len(lines) == 8
    harmless = r"\\text[a-z]+\{\}|\\[#$%&_{}]|\{[][*]?\}"
    assert re.fullmatch(r"[a?-]* & [a?-]* \\\\", re.sub(harmless, "", lines[5]))


def test_a_cdf_shows_each_ues_value_in_the_panel_of_its_budget(feedback, monkeypatch):
    drawn = []
    monkeypatch.setattr(cdfs, "save_figure", lambda figure, *_: drawn.append(figure))
    cdfs.draw_cdfs(feedback.record, None)
    small, large = drawn[0].axes
    assert small.get_title().startswith("Up to 62 bits")
    methods = ["Rel-15/62/0/0", "Rel-16/90/0/0", f"{LABEL}/90/0/0", "unquantised/0/0/0"]
    for line, method in zip(large.lines, methods, strict=True):
        samples = feedback.record["points"][0]["samples"][method]["sgcs"]
        assert line.get_xdata()[1:] == pytest.approx(sorted(samples))
        assert line.get_ydata() == pytest.approx(np.arange(9) / 8)

import json

import pytest


def test_the_benchmark_scores_its_cases_on_the_same_draws(run, tmp_path):
    size = ("--trials", 2, "--slow-trials", 1, "--repeats", 1)
    run("speed", "--groups", "cyclic-shift", "tracking", *size, "--out", tmp_path)
    rows = json.loads((tmp_path / "speed.json").read_text())["results"]
    assert len(rows) == 6
    for row in rows[1:4]:
        assert row["nmse_db"] == pytest.approx(row["first_nmse_db"], abs=0.3)
        assert row["nmse_db"] < -20

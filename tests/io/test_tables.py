"""CSV and text files as people, pandas and spreadsheets save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import close, plane_waves

import torchcsi as tc
from torchcsi.io.containers.text_numbers import parse_number

H = plane_waves(1, 1, 3, 16)[0, 0].numpy()  # [port, subcarrier]
TONES = np.arange(16) - 8
PORTS = ["ant0", "ant1", "ant2"]


def saved(folder, rows, separator=","):
    path = folder / "h.csv"
    path.write_text("\n".join(separator.join(map(str, row)) for row in rows))
    return path


def opened(folder, rows, axes="subcarrier,antenna", **options):
    return tc.ChannelFile(saved(folder, rows), axes=axes, **options)


@pytest.mark.parametrize("has_header", [True, False])
@pytest.mark.parametrize(
    "labels",
    [
        {"subcarrier": TONES},
        {"Frequency (Hz)": 2.1e9 + 15e3 * TONES},
        {"f_GHz": (3.5 + 6e-5 * TONES).round(6)},
        {"": np.arange(16), "tone": TONES, "freq_mhz": 0.3125 * TONES},
    ],
)
def test_columns_of_labels_are_no_antennas(tmp_path, labels, has_header):
    rows = [[*labels, *PORTS]] * has_header + list(zip(*labels.values(), *H, strict=True))
    file = opened(tmp_path, rows)
    close(file.read()[0, 0], H)
    assert "Read as labels" in file.notes[0]


def test_other_quantities_are_known_by_their_headings(tmp_path):
    levels = np.random.default_rng(0).integers(-70, -40, 16)
    rows = [[*PORTS, "RSSI (dBm)", "temperature"], *zip(*H, levels, levels / 3, strict=True)]
    close(opened(tmp_path, rows).read()[0, 0], H)


def test_a_real_reference_antenna_is_no_label(tmp_path):
    turned = H * np.exp(-1j * np.angle(H[0]))
    rows = [PORTS, *zip(turned[0].real, *turned[1:], strict=True)]
    close(opened(tmp_path, rows).read()[0, 0], turned)


@pytest.mark.parametrize("order", [np.arange(16)[::-1], np.fft.ifftshift(np.arange(16))])
def test_labels_give_the_order_and_the_gaps_of_the_subcarriers(tmp_path, order):
    order = order[order != 8]
    expected = H * (TONES != 0)
    rows = [["tone", *PORTS], *zip(TONES[order], *H[:, order], strict=True)]
    close(opened(tmp_path, rows).read()[0, 0], expected)
    across = [["antenna", *TONES[order]], *([port, *H[port, order]] for port in range(3))]
    close(opened(tmp_path, across, "antenna,subcarrier").read()[0, 0], expected)


@given(seed=st.integers(0, 99), axes=st.permutations(["batch", "antenna", "subcarrier"]))
def test_a_table_with_a_row_per_value_is_arranged_by_its_labels(tmp_path_factory, seed, axes):
    users = np.stack([H, 1j * H[::-1]])
    rows = [[f"ue{u}", m + 1, TONES[k], h.imag, h.real] for (u, m, k), h in np.ndenumerate(users)]
    header = ["user", "antenna", "subcarrier", "imag", "real"]
    rest = [rows[1 + i] for i in np.random.default_rng(seed).permutation(len(rows) - 1)]
    file = opened(tmp_path_factory.mktemp("long"), [header, rows[0], *rest], ",".join(axes))
    close(file.read()[:, 0], users)


def test_a_row_missing_from_such_a_table_is_refused(tmp_path):
    rows = [[m, k, h] for (m, k), h in np.ndenumerate(H)]
    with pytest.raises(tc.InputError, match="47 rows for the 48 combinations"):
        opened(tmp_path, [["antenna", "subcarrier", "h"], *rows[:-1]])


def test_columns_are_paired_and_ordered_by_their_headings(tmp_path):
    columns = {"k": TONES}
    for port in (2, 0, 1):
        columns[f"Im(h{port})"] = H[port].imag
        columns[f"Re(h{port})"] = H[port].real
    units = ["-", *["V"] * 6]
    rows = [["Run 7"], list(columns), units, *zip(*columns.values(), strict=True)]
    close(opened(tmp_path, [*rows, ["Total", *[0] * 6]]).read()[0, 0], H)
    close(opened(tmp_path, [["ant1", "ant10", "ant2"], *H[[0, 2, 1]].T]).read()[0, 0], H)


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("1.5 - j2", 1.5 - 2j),
        ("1.5+2.0*I", 1.5 + 2j),
        ("1.5 + 2.0im", 1.5 + 2j),
        ("1.5D-3", 0.0015),
        ("1 2", None),
        ("1_0", None),
        ("j", None),
    ],
)
def test_numbers_as_programs_and_people_write_them(cell, number):
    assert parse_number(cell) == number


def test_thousands_are_never_taken_for_decimals(tmp_path):
    path = saved(tmp_path, [["1.234", "-87,5"], ["12,25", "-2.100"]], ";")
    file = tc.ChannelFile(path, axes="antenna,subcarrier")
    assert file.read()[0, 0].tolist() == [[1234, -87.5], [12.25, -2100]]
    with pytest.raises(tc.InputError, match="line 1: '1,234' may have a decimal mark"):
        opened(tmp_path, [['"1,234"', 87], [12, 950]])


def test_inspect_takes_the_axes_from_the_header(run, tmp_path):
    path = saved(tmp_path, [["tone", *PORTS], *zip(TONES, *H, strict=True)])
    assert "--axes subcarrier,antenna " in run("inspect", path, "--out", tmp_path).out

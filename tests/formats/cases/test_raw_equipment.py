"""What a RAW file says beyond a plain MATPOWER case: moving equipment, and shunts on branches."""

import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridsentry.formats.cases.loops import on_loops
from gridsentry.grid.topology import passive_buses
from tests.formats.cases.samples import KV, raw_text, read_written, with_section

# The branches of `raw_text`: two lines, three windings, and the two-winding transformer 5-9.
STAR, TWO = [2, 3, 4], 5


@pytest.fixture
def read(tmp_path):
    return partial(read_written, tmp_path)


def controlled(text, winding, code, high, low, count, table=0):
    """With other control data for one winding: 0 to 2 of the star, or 3 for that of 5-9."""
    node = "0," * (", 35," in text)
    match = list(re.finditer(rf"0,0,{node}1\.1,\.9,1\.1,\.9,33,0", text))[winding]
    fields = f"{code},0,{node}{high},{low},1.1,.9,{count},{table}"
    return text[: match.start()] + fields + text[match.end() :]


def entries(network, kind):
    return {each.place: each for each in network.equipment if each.kind == kind}


@pytest.mark.parametrize("version", [32, 33, 34, 35])
@pytest.mark.parametrize("cw", [1, 2, 3])
def test_each_level_is_the_ratio_of_a_file_saved_at_that_step(read, version, cw):
    for winding, branch, bus, nominal, tap in ((3, TWO, 5, 112, 0.975), (0, 2, 1, 225, 1.05)):
        unit = {1: nominal / KV[bus], 2: nominal, 3: 1}[cw]
        text = controlled(raw_text(version, cw), winding, 1, 1.075 * unit, 0.925 * unit, 13)
        network = read(text).network
        [(place, changer)] = entries(network, "ratio").items()
        assert (place, changer.first_step, len(changer.levels)) == (branch, 1, 13)
        stated = {1: tap * nominal / KV[bus], 2: tap * nominal, 3: tap}[cw]
        for step in (1, 4, 13):
            there = (0.925 + 0.0125 * (step - 1)) * unit
            moved = read(text.replace(f"\n{stated},{nominal},", f"\n{there},{nominal},")).network
            assert moved.setting("ratio", branch) == pytest.approx(changer.levels[step - 1])
            assert moved.branches.reactance == pytest.approx(network.branches.reactance)


@pytest.mark.parametrize(
    ("control", "expected"),
    [
        ((0, 1.1, 0.9, 33), None),
        ((0, 1.5, 0.51, 159), None),
        ((0, 1.05, 0.95, 4), None),
        ((0, 1.05, 0.95, 5), ("ratio", 5, False)),
        ((1, 1.1, 0.9, 33), ("ratio", 33, False)),
        ((-1, 1.5, 0.51, 159), ("ratio", 0, False)),
        ((1, 1.1, 1.0, 9), ("ratio", 0, False)),
        ((2, 1.05, 0.95, 4), ("ratio", 2, True)),
        ((1, 1.1, 0.9, 9999), ("ratio", 2, True)),
        ((3, 30, -30, 33), ("shift", 2, True)),
        ((-3, 20, -20, 21), ("shift", 21, False)),
        ((3, 1.1, 0.9, 33), ("shift", 0, False)),
        ((3, 2, -2, 5), ("shift", 0, False)),
    ],
)
def test_levels_are_given_only_where_they_can_be_believed(read, control, expected):
    """The saved tap is 0.975, with a shift of 4 degrees."""
    network = read(controlled(raw_text(cw=3), 3, *control)).network
    found = [(e.kind, len(e.levels), e.continuous) for e in network.equipment if e.kind != "shunt"]
    assert found == ([expected] if expected else [])
    if expected and expected[0] == "shift" and expected[1]:
        assert np.degrees(entries(network, "shift")[TWO].levels[0]) == pytest.approx(control[2])


@pytest.mark.parametrize(
    ("version", "rows", "now", "mvars", "continuous"),
    [
        (33, ["1,1,0,1,1,1,0,100,'',10,1,-15,2,10"], 13, [-12, -2, 3, 8, 13, 23], False),
        (33, ["1,1,0,0,1,1,0,100,'',10,1,10,0,0,1,99"], 3, [3, 13], False),
        (33, ["1,0,0,1,1,1,0,100,'',7"], 10, [3, 10], False),
        (33, ["1,1,0,1,1,1,0,100,'',25,2,10"], 28, [3, 13, 23, 28], False),
        (33, ["1,1,0,1,1,1,0,100,'',0"], 3, [], False),
        (34, ["1,2,0,1,1,1,0,100,'',4,1,-20,1,30"], 7, [-17, 33], True),
        (34, ["1,1,1,1,1,1,0,100,'',0,9,1,9,10,9,100"], 3, [3, 1002], True),
        (35, [f"1,'{b}',1,0,1,1,1,0,0,100,'',{b},1,1,{b}" for b in "25"], 10, [3, 5, 8, 10], False),
    ],
)
def test_a_switched_shunt_gives_the_whole_bus(read, version, rows, now, mvars, continuous):
    text = with_section(with_section(raw_text(version), 11, *rows), -3 - (version > 33), "1,,1,0,3")
    network = read(text).network
    bank = entries(network, "shunt")[0]
    assert network.setting("shunt", 0) * 100 == pytest.approx(now)
    assert (np.array(bank.levels) * 100, bank.continuous) == (pytest.approx(mvars), continuous)
    assert not network.has_generator[0]


def test_a_fixed_shunt_that_is_out_can_come_in(read):
    assert entries(read(raw_text()).network, "shunt")[2].levels == pytest.approx((0.04, 0.44))


@pytest.mark.parametrize(
    ("version", "rows", "factor"),
    [
        (33, ["7,-10,1.2,0,1,8,1.5,0,0"], 1.25),
        (33, ["7,0.5,2,0.6,1.5"], 1.5),
        (34, ["7,-10,1.2,0,1,8,1.5"], 1.25),
        (35, ["7,0,1,0,8,1.5,0.2,0,0,0"], 1.25 + 0.1j),
        (35, ["7," + ",".join(f"{t},1,0" for t in range(-5, 1)), "8,1.5,0,0,0,0"], 1.25),
        (35, ["7," + ",".join(f"{t},2,0" for t in range(6)), "0,0,0", "8,0,1,0,1,1,0"], 2),
    ],
)
def test_a_correction_table_is_applied_at_the_saved_tap(read, version, rows, factor):
    plain = read(raw_text(version)).network.branches
    text = with_section(controlled(raw_text(version), 3, 0, 1.1, 0.9, 33, 7), 4, *rows)
    network = read(text).network
    lines = network.branches
    expected = complex(plain.resistance[TWO], plain.reactance[TWO]) * factor
    assert complex(lines.resistance[TWO], lines.reactance[TWO]) == pytest.approx(expected)
    assert network.unmodelled == ()


@pytest.mark.parametrize(
    ("row", "unmodelled", "note"),
    [
        ("7,-40,1.5,-10,1,10,1.01,40,1.5", (), ""),
        ("7,-10,1.1,0,1,10,1.1", (TWO,), "change by over 2% with the tap"),
        ("7,10,1,-10,1", (TWO,), "out of order"),
        ("8,-10,1,10,1", (), "lacks the impedance correction table of: 5-9/1"),
    ],
)
def test_only_an_impedance_that_changes_much_is_excused(read, row, unmodelled, note):
    case = read(with_section(controlled(raw_text(), 3, 3, 10, -10, 21, 7), 4, row))
    assert case.network.unmodelled == unmodelled
    assert note in " ".join(case.notes)


def test_a_star_is_corrected_by_winding_or_by_pair(read):
    text = with_section(controlled(raw_text(35), 0, 0, 1.1, 0.9, 33, 7), 4, "7,.9,2,0,1.1,2,0")
    by_pair = text.replace("'A/B, C',1", "'A/B, C',1,1,1,0,1,0,1,0,1,'',1", 1)
    plain, own, pair = (
        read(t).network.branches.reactance[STAR] for t in (raw_text(35), text, by_pair)
    )
    assert own == pytest.approx(plain * [2, 1, 1])
    assert pair + np.roll(pair, -1) == pytest.approx((plain + np.roll(plain, -1)) * [2, 1, 1])


def test_shunts_stay_on_their_branch_even_when_it_is_open(read):
    network = read(raw_text().replace("0,0,0,0,0,1\n", "0.01,-0.2,0,-0.6,0,1\n", 1)).network
    lines = network.branches
    assert (lines.from_shunt[1], lines.to_shunt[1], lines.closed[1]) == (0.01 - 0.2j, -0.6j, 0)
    assert np.flatnonzero(lines.from_shunt).tolist() == [1, 2, TWO]
    assert network.buses.shunt == pytest.approx([0, 0, 0.04j, 0.02j, 0, 0])


def test_a_transformer_is_known_at_a_ratio_of_one_between_equal_voltages(read):
    network = read(with_section(raw_text(), 0, "1,2,0,'T'", "0,0.1", "1", "1")).network
    assert network.branches.is_transformer.tolist() == [False] * 2 + [True] * 5


def test_a_series_facts_device_is_the_last_circuit_and_is_excused(read):
    case = read(with_section(raw_text(), 10, "'UPFC',1,2,1"))
    assert [case.network.branch_name(at) for at in case.network.unmodelled] == ["1-2/3"]
    assert "series FACTS devices cannot be modelled" in " ".join(case.notes)


def test_a_generator_on_a_load_bus_is_idle(read):
    text = raw_text().replace("1,0,100,99,0", "1,1,100,99,0")
    assert read(text).network.generators.running.tolist() == [True, False]
    held = text.replace("'BUS/9',10,1", "'BUS/9',10,2")
    assert read(held).network.generators.running.tolist() == [True, True]


def test_a_load_that_draws_nothing_now_frees_its_bus(read):
    assert passive_buses(read(raw_text()).network)[0]
    assert not passive_buses(read(with_section(raw_text(), -4, "1,'1',1,1,1,0,0")).network)[0]


def test_couplers_are_excused_only_in_a_loop(read):
    chain = ["1,2,'A',0,0", "2,5,'A',0,0", "5,7,'A',0,0"]
    assert read(with_section(raw_text(), -1, *chain)).network.unmodelled == ()
    ring = with_section(raw_text(), -1, *chain, "5,1,'A',0,0.0001")
    assert read(ring).network.unmodelled == (2, 3, 5)


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=10))
def test_a_branch_is_on_a_loop_if_its_ends_are_joined_without_it(ends):
    def joined_without(branch):
        links = np.zeros((8, 8))
        for pair in ends[:branch] + ends[branch + 1 :]:
            links[pair] = 1
        island = connected_components(sparse.csr_array(links), directed=False)[1]
        return island[ends[branch][0]] == island[ends[branch][1]]

    assert on_loops(ends) == set(filter(joined_without, range(len(ends))))


def test_rts_has_its_tap_changers_without_their_filler_ranges(read, field_data):
    network = read((field_data / "cases/RTS-GMLC.RAW").read_bytes()).network
    assert [each.levels for each in entries(network, "ratio").values()] == [()] * 15
    assert [each.levels for each in entries(network, "shunt").values()] == [(-1, 0)] * 3

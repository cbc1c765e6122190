import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridsentry import InputError
from gridsentry.formats.cases.case import BUNDLED, read_case
from gridsentry.formats.cases.matpower import build_network, parse_case

TEXT = """function mpc = tiny % it's small
mpc.baseMVA = 50;
%{
mpc.baseMVA = 1;
%}
mpc.bus = [
  1 3 0  0 0 0 1 1 0 110 1 1.1 0.9;  % 100% slack
  5, 1, 20, 5, 0, 10, 1, ...
     1, 0, 110, 1, 1.1, 0.9
];
mpc.gen = [1 20 0 Inf -Inf 1.02 100 1 50 0];
mpc.branch = [1 5 0.01 0.1 0.02 0 0 0 0 0 1 -360 360; 5 1 0 .2 0 0 0 0 0.95 30 0 -360 360];
mpc.bus_name = {'a % b'; 'mpc.bus = 3'};
"""


def parsed(text):
    return build_network(parse_case(text, "tiny.m"), "tiny.m")


def test_comments_commas_and_continued_lines():
    network = parsed(TEXT)
    assert network.buses.number.tolist() == [1, 5]
    assert network.buses.load[1] == 0.4 + 0.1j
    assert network.buses.shunt[1] == 0.2j
    assert network.branches.tap == pytest.approx([1, 0.95 * np.exp(1j * np.pi / 6)])
    assert network.branches.closed.tolist() == [True, False]
    assert network.branch_name(1) == "5-1/2"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "mpc.branch(:, 3) = mpc.branch(:, 3) / 2;", "line 14: code sets branch"),
        (TEXT + "mpc = scale_load(2, mpc);", "line 14: code sets mpc"),
        (TEXT + "mpc.bus(mpc.bus(:, 1) == 5, 3) = 0;", "line 14: code sets"),
        (TEXT + "mpc.baseMVA *= 2;", "line 14: code sets"),
        (TEXT + "mpc.('bus')(1, 3) = 2;", "line 14: code sets"),
        (TEXT + "[mpc, ok] = runpf(mpc);", "line 14: code sets"),
        (TEXT + "if big\n mpc.baseMVA = 1;\nend", "line 15: code sets"),
        (TEXT + "eval('mpc.baseMVA = 1');", "line 14: code sets"),
        (TEXT + "add_wind_farms", "line 14: code sets"),
        (TEXT.replace("mpc", "grid") + "grid = scale_load(2, grid);", "line 14: code sets"),
        (TEXT.replace("= 50;", "= 50 * 2;"), "line 2: code sets baseMVA"),
        (TEXT.replace("1 5 0.01", "1 7 0.01"), "row 1 of mpc.branch names bus 7"),
        (TEXT.replace("0.01 0.1", "0 0"), "row 1 of mpc.branch has no impedance"),
        (TEXT.replace("5, 1, 20", "1, 1, 20"), "lists bus 1 more than once"),
        (TEXT.replace("0.01", "NaN"), "row 1 of mpc.branch holds NaN"),
        (TEXT.replace("20, 5,", "20,"), "line 9: this bus row has 12 values"),
        (TEXT[:150], "never ends"),
        ("hello", "there is no mpc.baseMVA"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        parsed(text)


def test_code_that_leaves_the_tables_alone_is_passed_over():
    code = "define_constants;\nn = size(mpc.bus, 1);\nmpc.gencost(:, 5) = 0;\nreturn;\nend\n"
    assert parsed(TEXT + code).bus_count == 2


@given(st.integers(0, len(TEXT)), st.integers(0, 30), st.text("0123456789[];,.%e- \n", max_size=4))
def test_any_damage_gives_a_network_or_a_message(start, length, insert):
    try:
        network = parsed(TEXT[:start] + insert + TEXT[start + length :])
    except InputError as error:
        message = str(error)
    else:
        message = "tiny.m"
        assert network.branches.to_bus.max() < network.bus_count
    assert message.startswith("tiny.m")


@pytest.mark.parametrize("name", [*BUNDLED, "case89pegase"])
def test_cases_by_name(name):
    assert name.startswith(f"case{read_case(name).network.bus_count}")


def test_an_unknown_name_gets_a_hint():
    with pytest.raises(InputError, match="Did you mean 'case118'"):
        read_case("case1188")


def test_rts_gmlc(field_data):
    network = read_case(field_data / "cases/RTS_GMLC.m").network
    assert (network.bus_count, network.branch_count) == (73, 120)
    assert network.buses.load.real.sum() * network.base_mva == pytest.approx(8550)

import numpy as np
import pandas as pd
import pytest

import gridsentry
from gridsentry.evaluate.experiments import EXPERIMENTS
from gridsentry.evaluate.residual import grids
from gridsentry.evaluate.residual.bench import Bench
from gridsentry.evaluate.residual.delay import OURS
from gridsentry.evaluate.results import Run, mean, period, share
from tests.support import cli, json_lines, simulated, slow

LONGER = ["admm", "agc", "attacks", "false-alarms", "transfer", "waveform"]


@pytest.mark.parametrize(
    "name", [*sorted(EXPERIMENTS.keys() - {"site", "operated", *LONGER}), *map(slow, LONGER)]
)
def test_a_quick_run_writes_tables_with_intervals_and_plots(name, tmp_path):
    results = EXPERIMENTS[name](Run(quick=True))
    written = [path for result in results for path in result.write(tmp_path)]
    tables = [pd.read_csv(path) for path in written if path.suffix == ".csv"]
    assert all(len(table) > 1 for table in tables)
    assert any(column.endswith("_low") for table in tables for column in table)
    assert any(path.read_bytes().startswith(b"\x89PNG") for path in written)


@pytest.mark.slow
def test_the_command_lists_and_repeats_by_its_seed(tmp_path):
    assert [row["name"] for row in json_lines(cli("evaluate", "--list", "--json"))] == list(
        EXPERIMENTS
    )
    one, same, other = (
        cli("evaluate", "huang", "--quick", "--seed", seed, "-o", tmp_path).stdout
        for seed in (1, 1, 2)
    )
    assert one == same != other
    assert "Did you mean 'huang'" in cli("evaluate", "hang", code=2).stderr


@pytest.mark.slow
def test_a_users_site_gets_a_smallest_offset_for_each_meter(tmp_path):
    simulated(case="case9", history="10h", duration="3h").write(tmp_path)
    gridsentry.fit(tmp_path / "site", tmp_path / "history.csv.gz")
    options = ("--site", tmp_path / "site", "--recording", tmp_path / "attacked.csv.gz")
    found = pd.DataFrame(
        json_lines(cli("evaluate", "site", *options, "--quick", "--json", "-o", tmp_path))
    )
    assert sorted(found.meter) == sorted(gridsentry.check(tmp_path / "site").id)
    assert found.sigmas.between(0.5, 3).all()
    assert found.scans.between(5, 120).all()


def test_the_papers_set_up_has_23_meters_and_flow_7_8_is_blind():
    bench = Bench(grids.paper14())
    assert np.array(bench.plan.site.ids)[~bench.checked].tolist() == ["P 7-8/1"]
    assert np.trace(bench.projection) == pytest.approx(23 - 13)


def test_at_an_equal_period_signed_is_far_sooner_than_glr_and_no_sooner_than_the_oracle():
    bench, contenders = Bench(grids.paper14()), [OURS["signed"], OURS["glr"]]
    attack, delays = bench.on_one_meter(2), []
    for contender, clean in zip(
        contenders, bench.clean(contenders, 200_000, np.random.default_rng(0)), strict=True
    ):
        threshold, alarms = contender.threshold_for(clean, 2000)
        assert alarms == pytest.approx(100, rel=0.25)
        delays.append(np.minimum(bench.delays(contender, [threshold], attack, 100, 0), 3000).mean())
    assert bench.oracle_delays([2000], attack, 100, 0).mean() < delays[0] < delays[1] / 5


def test_intervals():
    assert list(mean("x", [1, 2, 3]).values()) == pytest.approx([2, -0.484, 4.484], abs=1e-3)
    assert list(share("x", [True] * 8 + [False] * 2).values()) == pytest.approx(
        [0.8, 0.490, 0.943], abs=1e-3
    )
    assert list(period("x", 10, 100).values()) == pytest.approx(
        [10, 100 / 18.39, 100 / 4.795], rel=1e-3
    )

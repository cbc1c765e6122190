import pytest

from gridsentry.evaluate.operated.episodes import FALSE_ALARM
from gridsentry.evaluate.operated.study import NOISES, Study
from tests.support import alarms_of, assert_found_and_nothing_else, bundled, slow


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("case", "gap"), [("case14", 0), slow("case118", 0), slow("case118", 180)])
def test_clean_days_are_quiet_and_false_readings_are_still_named(case, gap, noise):
    found = Study(case, gap=gap, days=3, runs=2, noises=(noise,)).run()[noise]
    false = [each.alarm.summary for each in found.episodes if each.counted_as == FALSE_ALARM]
    # With one false alarm in 30 days, three days have two or more once in 200 tries.
    assert len(false) <= 1, false
    for attack in ("5 MW on a flow", "10 Mvar on a transformer", "10 Mvar at a bank's bus"):
        assert all(answer.named for answer in found.answers[attack]), attack


@pytest.mark.slow
def test_the_bundled_operated_scenario_gives_its_attacks_and_nothing_else():
    simulation, plan = bundled("operated")
    assert_found_and_nothing_else(simulation, alarms_of(simulation, plan))

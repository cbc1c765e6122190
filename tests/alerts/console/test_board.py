from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from gridsentry.alerts.console.board import Board
from gridsentry.alerts.console.drawing import Drawing
from gridsentry.alerts.console.ledger import PAST_KEPT
from gridsentry.alerts.console.traces import RecentTraces
from gridsentry.grid.meters import off_grid_meter
from gridsentry.stages.records import Acknowledgement, Progress, Window
from tests.alerts.console.support import METER, alarm, at, levels, silence, site_of, trace


def board_with(*records, store=None):
    board = Board(site_of(), store)
    for record in records:
        board.take(record)
    return board


@pytest.mark.parametrize("case", ["case14", "case118", "case2383wp"])
def test_buses_lie_apart_in_their_areas_and_near_their_neighbours(case):
    site = site_of(case)
    picture = Drawing(site).picture
    points, lines = np.array(picture["points"]), np.array(picture["lines"])
    boxes = np.array([area["box"] for area in picture["areas"]])[picture["groups"]]
    assert len(points) == site.network.bus_count
    assert ((points > boxes[:, :2]) & (points < boxes[:, :2] + boxes[:, 2:])).all()
    even_room = (np.prod(picture["size"]) / len(points)) ** 0.5
    assert KDTree(points).query(points, 2)[0][:, 1].min() > even_room / 10
    assert np.median(np.hypot(*(points[lines[:, 0]] - points[lines[:, 1]]).T)) < 3 * even_room
    assert Drawing(site).picture == picture


def test_meters_devices_and_lines_have_their_places():
    drawing = Drawing(site_of())
    names, lines = drawing.picture["names"], drawing.picture["lines"]
    node, line = drawing.places[METER]
    assert (names[node], [names[end] for end in lines[line][:2]]) == ("4", ["4", "5"])
    assert drawing.places["4-5/1"] == (node, line)
    assert drawing.places["bus 4"] == (node, -1)


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("case", [None, "case14"])
def test_a_site_with_no_meter_on_a_grid_draws_its_meters(case, count):
    meters = [off_grid_meter(f"f {n}", "f", "AB"[n % 2]) for n in range(count)]
    picture = Drawing(site_of(case, meters)).picture
    assert picture["names"] == [meter.id for meter in meters]
    assert len({tuple(point) for point in picture["points"]}) == count
    assert np.isfinite(picture["points"]).all()


def test_repeats_after_a_crash_neither_double_an_episode_nor_reopen_it():
    raised, cleared = alarm(), alarm(state="cleared", scan=130)
    note = Acknowledgement("e1", at(1), "Operator", "")
    board = board_with(note, raised, raised, cleared, raised, note)
    assert board.views()["alarms"]["open"] == []
    view = board.episode_view("e1")
    assert [state for _, state, _ in view["turns"]] == ["raised", "cleared"]
    assert len(view["notes"]) == 1


def test_old_episodes_and_traces_are_dropped_but_an_open_episode_is_not():
    board = board_with(alarm(), *(alarm(f"p{n}", "cleared") for n in range(PAST_KEPT + 9)))
    alarms = board.views()["alarms"]
    assert [row["episode"] for row in alarms["open"]] == ["e1"]
    assert [row["episode"] for row in alarms["past"]][-1] == "p9"
    recent, long = RecentTraces(), trace(0, 100_000)
    for _ in range(30):
        recent.take(long)
    assert len(recent.of([METER])) == 9


def test_levels_add_up_through_repeats_and_a_new_fit():
    first = levels("1/0", 0, 10, 8.0)
    board = board_with(first, levels("1/0", 1, 30, 2.0), levels("2/0", 0, 20, 14.0), first)
    (view,) = board.views()["levels"]
    assert dict(view["areas"]) == pytest.approx({"1": 2, "2": 14})
    assert (view["sums"][0], max(view["sums"]), view["sum"]) == pytest.approx((8, 22, 16))
    board.take(levels("1/0", 0, 40, threshold=40.0, plan="refitted"))
    (view,) = board.views()["levels"]
    assert dict(view["areas"]) == pytest.approx({"1": 0, "2": 28})


def test_a_level_from_before_the_tail_is_unknown_and_not_zero():
    (view,) = board_with(levels("1/0", 7, 10), levels("2/0", 0, 10)).views()["levels"]
    assert view["areas"] == [("2", 0)]


def test_overlapping_traces_make_one_series_of_this_episode_alone():
    traces = (trace(-900, -800), trace(90, 140), trace(40, 104), trace(0, 200, "P 4"))
    board = board_with(*traces, alarm(), alarm(state="cleared", scan=130))
    series = board.evidence("e1", METER)["series"]
    assert series["times"] == [at(scan) for scan in range(40, 131)]
    assert series["measured"] == trace(40, 131).measured.tolist()
    assert board.evidence("e1", "P 4")["series"] is None


def test_silent_and_gappy_devices():
    window = Window("1/0", 0, 1, 30, ("V 9", "gone"), *np.zeros((2, 2)), np.array([0.5, 1.0]))
    devices = board_with(window, silence("bus 3")).views()["health"]["devices"]
    assert [(d["name"], d["silent"], d["missing"]) for d in devices["worst"]] == [
        ("bus 3", True, 0),
        ("bus 9", False, 0.5),
    ]
    in_area = {meter.device for meter in site_of().meters if meter.area == "2"}
    board = board_with(silence(min(in_area), cause="area 2/0"))
    assert board.views()["alarms"]["open"][0]["marks"] == []
    assert {d["name"] for d in board.views()["health"]["devices"]["worst"]} == in_area


def test_a_worker_that_says_nothing_has_stalled():
    class Store:
        def recall(self):
            raise AssertionError

    old = Progress("area-1", "1", "w1", "plan", at(0), {})
    board = board_with(old, replace(old, task="area-2", clock=2**60), store=Store())
    assert {row["task"]: row["state"] for row in board.views()["health"]["workers"]} == {
        "Fusion": "never run",
        "Area 1": "stalled",
        "Area 2": "running",
    }

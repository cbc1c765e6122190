import re
from dataclasses import replace

import pytest

from gridsentry import InputError, check, init, replay
from gridsentry.site.fit_file import write_fit
from gridsentry.site.folder import create_site, open_site
from tests.support import bundled

HEADER = "id,kind,bus,to_bus,circuit,sigma,unit,device,area\n"
GOOD = "flow,p,42,49,2,2.5,kW,,\nvolts,V,1,,,,kv,,\n"


def make(tmp_path, rows, header=HEADER, case="case118"):
    (tmp_path / "list.csv").write_text(header + rows)
    return create_site(case, tmp_path / "site", tmp_path / "list.csv")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_with_no_list_everything_is_metered_in_sensible_areas(tmp_path):
    site = create_site("case118", tmp_path / "My grid!")
    assert len(site.meters) == 2 * 186 + 3 * 118
    assert site.settings.areas == ["1", "2", "3", "4"]
    assert site.settings.name == "My-grid"


def test_a_case_keeps_its_own_areas_unless_told(tmp_path):
    assert len(create_site("case39", tmp_path / "a").settings.areas) == 3
    assert len(create_site("case39", tmp_path / "b", areas=5).settings.areas) == 5


def test_places_units_and_defaults(tmp_path):
    site = make(tmp_path, GOOD)
    flow, volts = site.meters
    assert site.network.branch_name(flow.branch) == "42-49/2"
    assert (flow.sigma, flow.per_unit, flow.device) == (2.5, 1e-5, "bus 42")
    assert (volts.unit, volts.sigma) == ("kV", pytest.approx(0.004 * 138))


def test_a_list_from_a_european_spreadsheet(tmp_path):
    header = "Meters of the north\n\n ID ;Kind;Bus;To Bus;Circuit;Sigma;Remark\n"
    site = make(tmp_path, ";;;;;[MW]\nflow;P;42,0;49;2;2,5;new\n;;;;\nTotal;;42\n", header)
    assert [(meter.id, meter.sigma) for meter in site.meters] == [("flow", 2.5)]
    assert "'remark' is not used" in site.notes[0]


def test_a_guessed_code_page_is_told(tmp_path):
    (tmp_path / "list.csv").write_bytes("id,kind,bus\nНапряжение шины,v,1\n".encode("cp1251"))
    site = create_site("case14", tmp_path / "site", tmp_path / "list.csv")
    assert site.ids == ["Напряжение шины"]
    assert "a guess" in site.notes[0]


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    site = make(tmp_path, "=cmd(),v,1,,,,,@home,\n")
    assert (site.meters[0].id, site.meters[0].device) == ("=cmd()", "@home")
    assert "'=cmd(),v,1,,,0.004,pu,'@home" in (site.folder / "meters.csv").read_text()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,p,999", "line 4: bus 999 is not in the case"),
        ("FLOW,v,2", "line 4: the id 'FLOW' is on line 2 too"),
        ("x,v,2,,,0", "line 4: sigma is 0"),
        ("x,v,2,,,nan", "line 4: sigma is 'nan'"),
        ("x,watts,2", "line 4: 'watts' is not a kind"),
        ("x,p,1,100", "line 4: no branch of the case joins"),
        ("x,p,42,49", "line 4: 2 branches join"),
        ("x,p,42,49,3", "line 4: there is no circuit 3"),
        ("x,i,42", "line 4: to_bus is empty"),
        ("x,p,2,,,,kV", "line 4: 'kV' is not a unit"),
        ("x,v,2,,,,,,a.b", "line 4: the area 'a.b' will not do"),
        ("x,v,2,,,,,d,A\ny,v,3,,,,,d,B", "the device 'd' has meters in areas A, B"),
    ],
)
def test_a_bad_meter_is_named_and_nothing_is_made(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        make(tmp_path, GOOD + row)
    assert not (tmp_path / "site").exists()


def test_all_faults_come_in_one_message(tmp_path):
    with pytest.raises(InputError, match=r"(?s)line 2.*line 3"):
        make(tmp_path, "x,p,999\ny,v,2,,,-1\n")


def test_an_existing_site_is_left_alone(tmp_path):
    init("case14", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="already holds"):
        init("case30", tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("# false_alarm_period", "false_alarm_perod", "Did you mean 'false_alarm_period'"),
        ('# false_alarm_period = "30d"', "false_alarm_period = 30", "needs quotes and a unit"),
        ('# wait = "2s"', 'wait = "0s"', "greater than 0"),
        ('# model = "ac"', 'model = "acdc"', "'ac' or 'dc'"),
        ('# model = "ac"', "model = ac", "Invalid value"),
        ("# slack", "slak", r"'signed.slak'. Did you mean 'slack'"),
        ('detectors = ["signed"', 'detectors = ["signd"', "Did you mean 'signed'"),
    ],
)
def test_a_mistyped_setting_is_named_with_its_line(tmp_path, old, new, message):
    init("case14", tmp_path)
    settings = tmp_path / "site.toml"
    edit(settings, old, new)
    line = settings.read_text().partition("\n" + new)[0].count("\n") + 2
    with pytest.raises(InputError, match=message) as caught:
        open_site(tmp_path)
    assert re.search(rf"site.toml.*line {line}\b", str(caught.value))


def test_every_commented_default_is_valid_and_is_the_default(tmp_path):
    before = create_site("case14", tmp_path).settings.model_dump()
    settings = tmp_path / "site.toml"
    settings.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", settings.read_text()))

    def where_set(chosen, defaults):
        """A setting that is unset by default shows an example."""
        if isinstance(defaults, dict):
            return {name: where_set(chosen[name], default) for name, default in defaults.items()}
        return None if defaults is None else chosen

    assert where_set(open_site(tmp_path).settings.model_dump(), before) == before


def test_a_new_area_must_be_given_a_partition(tmp_path):
    init("case14", tmp_path)
    with (tmp_path / "meters.csv").open("a") as meters:
        meters.write("new,v,3,,,,,new device,north\n")
    with pytest.raises(InputError, match=r"area north, which site\.toml does not list"):
        open_site(tmp_path)


def test_check_finds_the_blind_meter(tmp_path):
    make(tmp_path, "a,p,1,2\nb,p,2,1\nspur,p,7,8\nv,v,1\n", case="case14")
    edit(tmp_path / "site/site.toml", '# model = "ac"', 'model = "dc"')
    meters = check(tmp_path / "site").set_index("id")
    assert dict(meters.status) == {"a": "checked", "b": "checked", "spur": "blind", "v": "unread"}
    assert meters.one_sigma_error["a"] == pytest.approx(2**0.5, rel=1e-3)


def test_a_fit_depends_on_a_base_voltage_and_not_on_a_devices_name(tmp_path):
    site = make(tmp_path, GOOD)

    def basis_with(**change):
        return replace(site, meters=[replace(meter, **change) for meter in site.meters]).basis

    assert basis_with(device="other") == site.basis != basis_with(per_unit=0.5)


def test_areas_that_pandas_saved_as_floats_still_match(tmp_path):
    rows = "f1,f,1.0,\nf2,f,2.0,\nr1,pref,1.0,\nr2,pref,2.0,\ntie,ptie,1.0,2.0\n"
    tie = make(tmp_path, rows, "id,kind,area,to_area\n", None).meters[-1]
    assert (tie.area, tie.to_area) == ("1", "2")


@pytest.mark.parametrize("options", [{"workers": 4}, {"workers": 0, "broker": "127.0.0.1:1"}])
def test_the_api_refuses_workers_that_cannot_run(tmp_path, options):
    with pytest.raises(InputError, match="workers is"):
        replay(tmp_path, tmp_path / "any.csv", **options)


def test_meters_of_a_branch_that_the_case_cannot_model_are_named_and_not_read(tmp_path):
    text = create_site("case14", tmp_path / "plain").folder.joinpath("case.m").read_text()
    (tmp_path / "grid.m").write_text(text + "mpc.gridsentry_unmodelled = [7 8 1];\n")
    site = create_site(tmp_path / "grid.m", tmp_path / "site")
    excused = {"P 7-8/1", "Q 7-8/1", "P 7", "Q 7", "P 8", "Q 8"}
    assert all(name in site.notes[-1] for name in excused)
    assert set(check(site.folder).query("status == 'unread'").id) == excused


def test_equipment_that_is_added_to_the_case_needs_a_new_fit(tmp_path):
    simulation, plan = bundled()
    simulation.write(tmp_path)
    write_fit(tmp_path / "site/fit.npz", plan.site.fit)
    case = tmp_path / "site/case.m"
    plain = case.read_text()
    case.write_text(plain + "mpc.gridsentry_shunt = [9 0 1 0 19];\n")
    assert open_site(tmp_path / "site").fit
    for row in ("shunt = [9 0 2 0 19]", "shift = [4 7 1 NaN NaN NaN NaN]"):
        case.write_text(f"{plain}mpc.gridsentry_{row};\n")
        with pytest.raises(InputError, match="changed since this fit"):
            open_site(tmp_path / "site")

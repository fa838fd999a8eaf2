"""What is public, and so promised to keep working."""

import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import polars_psw as psw

ROOT = Path(__file__).parents[2]
API_PAGE = ROOT / "docs" / "api.md"


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_public_names(toy):
    names = """Bootstrap DataError Design Estimand FitError Learner Outcome Partitions PropensityModel PswError
    PswWarning Survey clipped datasets factor focal interact match poly population scan spline theory trimmed tudor"""
    methods = """at_risk balance calibration fit hazard_ratio incidence means plot propensity rebalance recalibrate
    regress report risk rmst sensitivity subgroups summary survival table_one tipping_point wate wate_by_score
    weights write_weights"""
    charts = "asb balance calibration distribution effects incidence scores sensitivity survival weights"
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", API_PAGE.read_text("utf-8")))))
    for thing, expected in [
        (psw, names),
        (psw.datasets, "survey"),
        (psw.theory, "plot relative_variance"),
        (psw.Design, methods),
        (toy.psw.tudor("z", "a"), methods + " matching"),
        (toy.psw.design("z", "a").plot, charts),
        (toy.psw.design("z", "a").subgroups("g"), "balance hazard_ratio plot risk rmst summary wate"),
        (toy.psw.design("z", "a").subgroups("g").plot, "effects"),
        (toy.lazy().psw, "balance design match propensity show tudor wate weights"),
        (toy.psw.wate("z", "a", "y").psw.show(), "save"),
        (pl.col("a").psw, "asb e_value ess mean propensity smd tilt variance_inflation wate weight"),
        (psw.PropensityModel, "about check coefficients drift dropped iterations load n propensity save weight"),
    ]:
        assert set(getattr(thing, "__all__", None) or public(thing)) == set(expected.split())
        assert set(expected.split()) <= documented
    assert public(psw) == set(psw.__all__)


def test_result_columns(toy):
    design = toy.lazy().psw.tudor("z", "a", by="half")
    effect = """outcome estimand group reference mean reference_mean estimate std_error conf_low conf_high p_value df n
    n_excluded scale se_method"""
    for table, expected in [
        (
            design.balance(ks=True),
            "estimand term group reference mean reference_mean difference smd asb variance_ratio ks",
        ),
        (design.summary(), "estimand group n n_excluded ess max_weight_share variance_inflation"),
        (design.table_one(), "estimand variable level group n n_missing mean sd median q1 q3 smd"),
        (design.wate("y"), effect),
        (design.rmst("time", "event", horizon=1), effect),
        (design.hazard_ratio("time", "event"), effect),
        (design.wate_by_score("y"), "bin " + effect),
        (design.calibration(), "bin group score_low score_high n predicted observed"),
        (design.survival("time", "event"), "estimand group time estimate std_error conf_low conf_high"),
        (design.incidence("time", "event"), "estimand group time estimate std_error conf_low conf_high"),
        (design.risk("time", "event", times=1), "time " + effect),
        (design.at_risk("time", "event", times=1), "estimand group time n_at_risk n_events ess"),
        (design.means("y"), "outcome estimand group estimate std_error conf_low conf_high p_joint df n se_method"),
        (design.regress("y"), "outcome estimand term estimate std_error conf_low conf_high p_value df n se_method"),
        (design.sensitivity("y"), "outcome estimand group reference gamma low high conf_low conf_high"),
        (design.tipping_point("y"), "outcome estimand group reference gamma gamma_interval e_value e_value_interval"),
        (design.subgroups("g").wate("y"), f"variable subgroup {effect} p_interaction"),
        (design.matching(), "group n n_matched n_unmatched"),
    ]:
        assert table.collect_schema().names() == ["half", *expected.split()]


@pytest.mark.slow
def test_type_checkers_see_eager_in_eager_out(tmp_path):
    (tmp_path / "use.py").write_text(
        """
from typing import assert_type
import polars as pl
import polars_psw as psw

assert_type(psw.Design(pl.DataFrame(), "z", ["a", psw.spline("b")], trim=0.1).wate("y"), pl.DataFrame)
assert_type(psw.Design(pl.LazyFrame(), "z", "a").recalibrate().balance(["ato", psw.trimmed(0.1)]), pl.LazyFrame)
assert_type(psw.match(pl.LazyFrame(), "z", ["a"], ratio=2), pl.LazyFrame)
assert_type(psw.tudor(pl.DataFrame(), "z", ["a"]).matching(), pl.DataFrame)
psw.match(pl.DataFrame(), "z", ["a"], missing="ignore")  # type: ignore[arg-type]
"""
    )
    done = subprocess.run([sys.executable, "-m", "mypy", tmp_path / "use.py"], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout

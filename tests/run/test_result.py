"""A result holds its inferences, its warnings and the facts of its call."""

import polars as pl
import pytest
from helpers import ROW, X, same, simulate, warns

import polars_psw as psw
from polars_psw._methods.effects.wate import Effects
from polars_psw._methods.survival.contrasts import RestrictedMeans
from polars_psw._methods.survival.follow_up import FollowUp
from polars_psw._run.runner import Runner


def test_it_holds_what_its_table_was_made_from(toy):
    design = psw.Design(toy, "z", X, by="half", labels={"y": "Weight"})
    result = Runner(Effects(design._state, ["y", "yes"], "ate", level=0.9)).result()
    same(result.table, design.wate(["y", "yes"], "ate", level=0.9))
    call = result.call
    assert (call.quantity, call.outcomes, call.binary) == ("mean", ("y", "yes"), {"yes"})
    assert (call.estimands, call.level, call.se_method) == (("ate",), 0.9, "sandwich")
    assert (result.design.treatment, result.design.by, result.design.labels) == ("z", ("half",), {"y": "Weight"})
    errors = [own.inference(0).error[0] for (part,) in result.parts for own in part.answers[0].values()]
    assert errors == result.table["std_error"].to_list()


def test_it_holds_its_own_warnings_and_its_horizon(toy):
    state = psw.Design(toy, "z", X, trim=0.4)._state
    asked = FollowUp(state.roles, "time", "event", entry=None)
    options = {"horizon": 6, "scale": "difference", "compare": "reference", "se": "sandwich", "level": 0.95}
    runner = Runner(RestrictedMeans(state, asked, "ato", **options))
    with warns("heavy_trim"):
        result = runner.result()
    assert [warning.code for warning in result.warnings] == ["heavy_trim"]
    assert (result.call.quantity, result.call.timing.event, result.call.timing.horizon) == (
        "restricted_mean",
        "event",
        6,
    )
    assert runner.result().warnings == []


@pytest.mark.filterwarnings("ignore::polars_psw.PswWarning")
@pytest.mark.parametrize("options", [{}, {"augment": True}, {"dropout": True}, {"scale": "ratio"}])
def test_an_outcome_is_binary_only_if_it_is_so_in_every_subgroup(options):
    frame = simulate(12_000).with_columns(site=ROW % 40, nearly=pl.when(ROW == 7).then(2).otherwise("yes"))
    state = psw.Design(frame, "z", "a", by="site")._state
    assert Runner(Effects(state, ["yes", "nearly", "visits"], "ato", **options)).result().call.binary == {"yes"}

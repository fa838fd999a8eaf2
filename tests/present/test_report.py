import re
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
from helpers import COARSE_TIMES, ROW, THREE, X, simulate
from sklearn.linear_model import LinearRegression, LogisticRegression

import polars_psw as psw
from polars_psw._present.report.exhibits import Exhibits

STUDY = {
    "subgroups": "half",
    "modifiers": "a",
    "time": "time",
    "event": "event",
    "times": [3, 6],
    "horizon": 6,
    "ties": "efron",
    "median": "b",
}


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.sections, self.tables = [], set(), {}, {}
        self._tag = self._heading = None
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        if tag != "br" and (tag, self._tag) != ("div", "th"):
            self._tag = tag
        self.tags.append(tag)
        self.attributes |= {name for name, _ in attributes}
        if tag == "tr":
            self.tables.setdefault(self._heading, []).append([])

    def handle_data(self, data):
        if data.strip():
            if self._tag == "h2":
                self._heading = data
            elif self._tag in ("td", "th"):
                self.tables[self._heading][-1].append(data)
            self.sections[self._heading] = f"{self.sections.get(self._heading, '')} {data}"

    def row(self, heading, name):
        return next(row[1:] for row in self.tables[heading] if row[0] == name)

    @property
    def flow(self):
        rows = [row for row in self.tables["Who was included"] if len(row) == 2 and row[1][-1].isdigit()]
        return {name: int(n.replace(",", "").replace("−", "-")) for name, n in rows}


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Charts take most of the time, so they are made only if asked for."""

    def write(design, outcome=None, *, charts=False, **options):
        if not charts:
            monkeypatch.setattr(Exhibits, "figure", lambda *_: "")
        design.report(tmp_path / "report.html", outcome, **options)
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return write


def numbers(cell):
    return [float(text) for text in re.findall(r"-?[\d.]+", cell.replace("−", "-").replace(",", ""))]


def shows(page, heading, table):
    """Whether the section has each row's estimate and interval, to the digits that it gives."""
    cells = [cell for row in page.tables[heading] for cell in row if re.fullmatch(r"\S+ \(\S+ to \S+\)", cell)]
    halves = [np.array([0.51 * 10.0 ** -len(x.partition(".")[2]) for x in re.findall(r"[\d.,]+", c)]) for c in cells]
    return table.height > 0 and all(
        any(np.allclose(numbers(cell), row, rtol=0, atol=half) for cell, half in zip(cells, halves, strict=True))
        for row in table.select("estimate", "conf_low", "conf_high").rows()
    )


def test_the_page_stands_alone_and_labels_stay_text(toy, report):
    tag = '<script src="x">&amp;</script>'
    names = {name: name + tag for name in ["z", "a", "g", "y", "half"]}
    frame = toy.with_columns(pl.col("z", "g", "half").cast(pl.String) + tag).rename(names)
    design = psw.Design(frame, names["z"], [names["a"], names["g"]], treated="1" + tag, by=names["half"])
    page = report(design, names["y"], charts=True)
    assert page.tags.count("svg") == 5
    assert not {"script", "link", "img", "image", "iframe"} & set(page.tags)
    assert not {"src", "href", "xlink:href"} & page.attributes
    assert all(tag in page.sections[name] for name in ["Methods", "Score model", "Table 1", "Balance", "Effects"])


def test_table_one_is_that_of_the_weights(toy, report):
    design = psw.Design(toy, "z", [psw.spline("a"), "g", "yes"], survey=psw.Survey("w"))
    page, rows = report(design, estimand="att"), design.weights("att").filter(z=0)
    a, w = rows["a"].to_numpy(), rows["balancing_weight"].to_numpy()
    expected = [np.average(a, weights=w), np.cov(a, aweights=w) ** 0.5]
    assert numbers(page.row("Table 1", "a, mean (SD)")[3]) == pytest.approx(expected, abs=0.051)
    assert page.row("Table 1", "west")[3] == f"{np.average(rows['g'] == 'west', weights=w):.1%}"
    assert "“Unweighted” includes the sampling weights." in page.sections["Table 1"]


def test_dates_read_as_dates(toy, report):
    days = pl.duration(days=ROW % 21)
    frame = toy.with_columns(day=pl.lit(date(2020, 1, 1)) + days, moment=pl.lit(datetime(2021, 1, 1)) + 2 * days)
    page = report(psw.Design(frame, "z", ["day", "moment"]))
    assert page.row("Table 1", "day, mean (SD in days)")[0].startswith("2020-01-1")
    assert page.row("Table 1", "moment, mean (SD in days)")[0].startswith("2021-01-2")


@pytest.mark.quick_every(2)
@pytest.mark.parametrize("options", [{}, {"by": ROW % 2, "cluster": ROW // 4}], ids=["plain", "by"])
def test_each_analysis_gives_the_numbers_of_its_own_table(toy, report, options):
    design, shared = psw.Design(toy, "z", X, **options), {"estimand": "att", "level": 0.9, "se": "sandwich"}
    scales = {"scale": ["difference", "ratio"]}
    page = report(design, "yes", augment=True, gamma=[1, 2], **scales, **STUDY, **shared)
    split, follow_up = design.subgroups("half"), ("time", "event")
    for heading, table in [
        ("Effects", design.wate("yes", augment=True, **scales, **shared)),
        ("Effects", design.wate("yes", **scales, **shared | {"estimand": "unweighted"})),
        ("Effects", design.regress("yes", modifiers="a", **shared)),
        ("Time to event", design.risk(*follow_up, times=[3, 6], **scales, **shared)),
        ("Time to event", design.rmst(*follow_up, horizon=6, **scales, **shared)),
        ("Time to event", design.hazard_ratio(*follow_up, ties="efron", **shared)),
        ("Subgroups", split.wate("yes", augment=True, **scales, **shared)),
        ("Subgroups", split.hazard_ratio(*follow_up, ties="efron", **shared)),
    ]:
        assert shows(page, heading, table), table
    assert not shows(page, "Effects", design.wate("yes", "ato"))
    assert f"{design.tipping_point('yes', **shared)['e_value'][0]:.2f}" in page.sections["Hidden confounding"]
    assert all(words in page.sections["Effects"] for words in ["Risk ratio", "90% CI", "Weighted to the treated"])
    assert "restricted means" in page.sections["Time to event"]


@pytest.mark.slow
@pytest.mark.parametrize("competing", [False, True])
def test_every_chart_of_a_study_is_drawn(toy, report, competing):
    options = STUDY | {"event": "status", "cause": 2, "horizon": None} if competing else STUDY
    design = psw.Design(toy, "z", X, labels={"status=2": "Relapse"})
    page = report(design, "yes", estimand=["ato", "ate"], gamma=[1, 2], charts=True, **options)
    assert page.tags.count("svg") == (10 if competing else 11)
    assert "Number at risk" in page.sections["Time to event"]
    assert ("incidence of Relapse" in page.sections["Methods"]) == competing


def test_the_references_are_those_that_the_methods_cite(toy, report):
    page = report(psw.Design(toy, "z", X, trim="optimal").rebalance(), "yes", gamma=2, augment=True, **STUDY)
    cited = set(re.findall(r"(\w+)(?: and \w+| et al\.)? (\d{4})[;)]", page.sections["Methods"]))
    listed = re.findall(r"(\w+) [A-Z]+[,.].*? (\d{4})[;.]\S*", page.sections["References"])
    assert cited == set(listed)
    assert {("Crump", "2009"), ("Hainmueller", "2012"), ("Cox", "1972"), ("Zhao", "2019")} < cited


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": "time"}, "time and event go together"),
        ({"gamma": 2}, "gamma has no effect without outcome"),
        ({"outcome": "y", "times": 3}, "times has no effect without time and event"),
        ({"subgroups": "g"}, "subgroups has no effect"),
        ({"time": "time", "event": "event", "scale": "ratio"}, "scale has no effect"),
        ({"outcome": "y", "family": "poisson"}, "without modifiers"),
        ({"time": "time", "event": "status", "cause": 1, "horizon": 3}, "competing events"),
        ({"outcome": "y", "scale": "risk"}, "scale must be"),
        ({"median": "g"}, "median names 'g'"),
    ],
)
def test_bad_options_are_refused_before_any_row_is_read(toy, tmp_path, options, words):
    unreadable = toy.lazy().with_columns(pl.col("g").cast(pl.Int64).cast(pl.String))
    with pytest.raises(psw.DataError, match=words):
        psw.Design(unreadable, "z", X).report(tmp_path / "report.html", **options)
    assert list(tmp_path.iterdir()) == []


def test_every_row_is_accounted_for(toy, report):
    frame = toy.with_columns(z=pl.when(ROW >= 3).then("z"), a=pl.when(ROW >= 10).then("a"))
    design = psw.Design(frame, "z", X, subset=ROW < 380, missing="drop", trim=0.2)
    page, n = report(design), design.fit().n
    assert page.flow == {
        "In the data": 400,
        "Outside the subset": -20,
        "No value of the treatment": -3,
        "A missing value": -7,
        "Trimmed for an extreme score": n - 370,
        "Weighted": n,
    }
    assert "Participants with no value of z or a were left out." in page.sections["Methods"]
    assert "between 0.2 and 0.8 were kept, and the model was refitted" in page.sections["Methods"]


def test_tudor(toy, report):
    design = psw.tudor(toy.lazy(), "z", X, replace=True, trim=0.15)
    page = report(design, "y")
    *steps, weighted, estimated = page.flow.values()
    assert sum(steps) == weighted == estimated == design.wate("y").collect()["n"].item()
    assert page.tables["Table 1"][0] == ["Before matching", "After matching", "Overlap weights"]
    assert "before matching" in page.sections["Methods"]
    assert page.flow["Not matched"] == -design.matching().collect()["n_unmatched"].sum()
    assert "matching to the treated group on the Mahalanobis distance, with replacement" in page.sections["Methods"]
    assert "clustering in matched sets and the reuse of participants" in page.sections["Methods"]


def test_the_plain_methods_say_nothing_else(toy, report):
    page = report(psw.Design(toy, "z", X, missing="drop"))
    assert "logistic regression on a, b and g." in page.sections["Methods"]
    assert not any(word in page.sections["Methods"] for word in ["no value", "kept", "sampling", "match", "errors"])
    assert not {"Warnings", "Effects"} & set(page.sections)


@pytest.mark.parametrize(
    ("options", "step", "exact", "phrase"),
    [
        ({}, None, True, "2004) that count the estimation of the scores."),
        ({}, "deciles", True, "indicators of their deciles"),
        ({}, "spline", False, "natural spline of the linear predictor"),
        ({"model": "probit"}, None, False, "probit regression"),
        ({"model": psw.Learner(LogisticRegression(), folds=2)}, None, False, "cross-fitted in 2 folds"),
        ({"score": pl.lit(0.5).alias("e")}, None, False, "take the weights as known"),
        ({"cluster": ROW // 4}, None, True, "with 99 degrees of freedom"),
        ({"survey": psw.Survey("w", strata="stratum", psu="psu")}, None, True, "primary sampling units (psu)"),
        ({"survey": psw.Survey("w", weighted_fit=False)}, None, False, "fitted without the sampling weights"),
        (
            {"survey": psw.Survey("w", replicates=[pl.col("w") * (k != ROW % 3) for k in range(3)], method="jk1")},
            None,
            True,
            "3 replicate weights (jackknife), with the scores refitted in each",
        ),
    ],
)
def test_the_methods_state_what_was_done(toy, report, options, step, exact, phrase):
    design = psw.Design(toy, "z", X, **options)
    methods = report(design.recalibrate(step) if step else design, "y").sections["Methods"]
    assert phrase in methods
    assert ("exactly" in methods) == exact


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ({"estimand": "atm"}, ["Matching weights (Li and Greene 2013)"]),
        ({"estimand": psw.trimmed(0.1)}, ["inverse probability", "between 0.1 and 0.9 had weight", "the trimming as"]),
        ({"estimand": psw.clipped(0.1, "att")}, ["odds weights", "clipped to lie between 0.1 and 0.9"]),
        ({"estimand": psw.focal(1)}, ["that target one group"]),
        ({"estimand": psw.Estimand("mine", lambda e: e**2)}, ["“mine”", "the analyst chose"]),
        ({"estimand": psw.population({"a": 0.1})}, ["another population: a 0.1", "and the tilting"]),
        ({"se": psw.Bootstrap(20)}, ["20 bootstrap replicates, with the scores refitted", "percentiles"]),
        ({"se": "fixed"}, ["take the weights as known"]),
        ({"se": "corrected", "level": 0.99}, ["They were corrected", "99% confidence"]),
        ({"augment": psw.Outcome("a")}, ["linear regression of the outcome on a in", "and the outcome model"]),
        ({"augment": psw.Outcome(model=LinearRegression())}, ["cross-fitted LinearRegression"]),
        ({"dropout": "b"}, ["on the group and b (Seaman", "and the dropout model"]),
        ({"subgroups": "half", "refit": False}, ["with the same scores"]),
    ],
)
def test_the_methods_follow_the_options(toy, report, options, phrases):
    methods = report(psw.Design(toy, "z", X), "y", **options).sections["Methods"]
    assert [phrase for phrase in phrases if phrase not in methods] == []
    assert ("balanced exactly" in methods) == ("estimand" not in options)


def test_the_methods_say_when_errors_were_corrected(toy, report):
    methods = report(psw.Design(toy, "z", "a", cluster=pl.int_range(pl.len()) % 3 + 3 * pl.col("z")), "y").sections[
        "Methods"
    ]
    assert "corrected for the small sample, by the change in the estimate when each cluster is left out" in methods


def test_the_sandwich_takes_no_recalibrated_fit_as_given(toy, report):
    methods = report(psw.Design(toy, "z", "a").recalibrate("ratio"), "y").sections["Methods"]
    assert "2004) that count the estimation of the scores." in methods


def test_three_groups_and_a_subgroup_with_no_fit(toy, report):
    frame = toy.with_columns(site=pl.when(ROW < 40, k="low").then(None).otherwise(1))
    with pytest.warns(psw.PswWarning) as caught:
        page = report(psw.Design(frame, "k", X, groups=THREE, by="site", missing="indicator"), "y")
    assert len(caught) == 1
    assert "in every analysis, where site is Missing: the results cannot be given" in page.sections["Warnings"]
    assert page.flow["In a subgroup with no fit"] == -frame["site"].null_count()
    assert "where site is Missing are not shown" in page.sections["Score model"]
    assert "p for equal means" in page.sections["Effects"]
    assert "exactly" not in page.sections["Methods"]


def test_no_subgroup_has_a_fit(toy, report):
    with pytest.warns(psw.PswWarning):
        page = report(psw.Design(toy, "z", X, by=pl.col("z").alias("site")), "y", charts=True)
    assert page.flow["Weighted"] == page.flow["In the estimates for y"] == 0


def test_the_warnings_of_an_earlier_fit_appear_and_those_of_other_estimates_do_not(toy, report):
    frame = toy.with_columns(rare=(ROW < 9) & (pl.col("z") == 1), gappy=pl.when(ROW > 9).then("y"))
    design = psw.Design(frame, "z", [*X, "rare", psw.spline("psu", 6)], missing="drop", labels={"rare": "A rare sign"})
    with pytest.warns(psw.PswWarning):
        design.wate("gappy")
    with pytest.warns(psw.PswWarning):
        design.balance()
    warnings = report(design).sections["Warnings"]
    assert warnings.count("participants can be told apart by “A rare sign”") == 1
    assert "A spline has fewer terms" in warnings
    assert "gappy" not in warnings


@COARSE_TIMES
def test_warnings_are_merged_and_in_words_and_name_their_analyses(toy, report):
    frame = toy.with_columns(gappy=pl.when(ROW > 9).then("y"), time=(pl.col("time") / 8).ceil())
    design = psw.Design(frame, "z", X, missing="drop", labels={"gappy": "Pain", "half": "Site", "half=x": "Leeds"})
    with pytest.warns(psw.PswWarning, match="gappy"):
        page = report(design, ["y", "gappy"], gamma=2, subgroups="half", time="time", event="event")
    warnings = page.sections["Warnings"]
    assert "In the effect on Pain and the bounds for hidden confounding: Participants with no value" in warnings
    assert warnings.count("no value in “Pain” (10 participants)") == 1
    assert "the hazard ratio and the subgroups for the time to event: So many events" in warnings
    assert "where Site is Leeds" in warnings
    assert not any(code in warnings for code in ["=", "pl.col", "null", "'gappy'"])


def test_missing_covariates(toy, report):
    frame = toy.with_columns(a=pl.when(ROW >= 40).then("a"))
    page = report(psw.Design(frame, "z", X, missing="indicator"))
    assert "Missing values of a were filled with the mean" in page.sections["Methods"]
    assert page.row("Table 1", "Missing, n") == [str(frame.filter(z=z)["a"].null_count()) for z in (0, 1)]


@pytest.mark.filterwarnings("ignore:(?s).*are left out of this estimate")
@pytest.mark.parametrize(
    ("options", "asked"),
    [
        ({}, {}),
        ({}, {"dropout": True}),
        ({}, {"augment": psw.Outcome("c")}),
        ({"trim": 0.25}, {}),
        ({"by": "half", "frequency": (1 + ROW % 2).alias("copies")}, {}),
        ({"imputation": "half", "trim": 0.2}, {}),
    ],
)
def test_the_flow_adds_up_to_each_estimate(toy, report, options, asked):
    frame = toy.with_columns(
        y=pl.when(ROW % 200 >= 30).then("y"), c=pl.when(ROW % 8 > 0).then("b"), time=pl.when(ROW % 20 > 0).then("time"),
        half=ROW // 200,
    )  # fmt: skip
    design = psw.Design(frame, "z", X, missing="drop", **options)
    page = report(design, "y", time="time", event="event", ties="efron", **asked)
    sizes = [design.wate("y", **asked)["n"].sum(), design.hazard_ratio("time", "event", ties="efron")["n"].sum()]
    lines = [(row[0], *numbers(row[1])) for row in page.tables["Who was included"] if len(row) == 2]
    weighted, left = page.flow["Weighted"], 0
    for name, n in lines:
        if name == "Weighted" or name.startswith("In the estimates"):
            assert n == left
            left = weighted
        else:
            left += n
    assert [page.flow["In the estimates for y"], page.flow["In the estimates for the time to event"]] == sizes
    assert ("no value of y" in page.sections["Methods"]) == ("dropout" not in asked)


def test_many_subgroups_and_no_covariates(report):
    page = report(psw.Design(simulate(2600).with_columns(e=0.5, site=ROW % 61), "z", score="e", by="site"), charts=True)
    assert "svg" not in page.tags
    assert not {"Table 1", "Balance"} & set(page.sections)


def test_every_source_gives_the_same_table_one(toy, report, small_batches):
    expected = report(psw.Design(toy, "z", X)).tables["Table 1"]
    assert report(psw.Design(toy.lazy(), "z", X, memory_limit=1)).tables["Table 1"] == expected
    with ThreadPoolExecutor(2) as pool:
        parts = psw.Partitions([part.lazy() for part in toy.iter_slices(150)], pool)
        assert report(psw.Design(parts, "z", X)).tables["Table 1"] == expected


def test_a_failure_leaves_the_old_file(toy, tmp_path):
    path, design = tmp_path / "report.html", psw.Design(toy, "z", X)
    path.write_text("old")
    with pytest.raises(psw.DataError, match="'nothing'"):
        design.report(path, "nothing")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(psw.DataError, match="Cannot write"):
        design.report(tmp_path / "absent" / "report.html")


@pytest.mark.parametrize("module", ["altair", "vl_convert"])
def test_a_missing_extra_gives_the_install_line(toy, tmp_path, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r'pip install "polars-psw\[plot\]"'):
        psw.Design(toy, "z", X).report(tmp_path / "report.html")


def test_a_target_that_was_narrowed_is_said_to_be(toy, report):
    design = psw.Design(toy, "z", X)
    page, zeros = report(design, estimand=psw.trimmed(0.2)), design.weights(psw.trimmed(0.2)).filter(balancing_weight=0)
    assert "all participants" not in page.sections["Methods"]
    assert f"{zeros.height} of those weighted have a weight of 0" in page.sections["Who was included"]
    assert "within the matched sample only" in report(psw.tudor(toy, "z", X), estimand="att").sections["Methods"]
    page = report(psw.Design(toy, "z", X, trim="optimal"), "y")
    low, high = numbers(re.search(r"a score between (.*?),", page.sections["Methods"])[1])
    assert design.propensity()["propensity"].is_between(low, high).sum() == page.flow["Weighted"]
    assert "“Unweighted” is of the participants who were kept by trimming" in page.sections["Effects"]


def test_a_person_in_several_matched_sets_is_one_person(toy, report):
    design = psw.tudor(toy, "z", X, replace=True, ratio=3)
    page, sizes = report(design, "y"), design.summary()
    assert page.row("Table 1", "Participants")[-2:] == [str(n) for n in sizes["n"]]
    assert "counted once for each matched set" in page.sections["Effects"]
    bars = design.plot.weights().data.filter(group="0")
    assert bars["n"].sum() == sizes["n"][0]
    assert bars.filter(pl.col("n") > 0)["high"].max() == pytest.approx(sizes["n"][0] * sizes["max_weight_share"][0])


def test_a_warning_is_laid_at_the_right_door(toy, report):
    frame = toy.with_columns(few=pl.when(ROW < 9).then("y"), code=(ROW % 3).cast(pl.String))
    labels = {"z=1": "Drug", "z=0": "Placebo"}
    with pytest.warns(psw.PswWarning) as caught:
        page = report(psw.Design(frame, "z", "a", missing="drop", labels=labels), ["y", "few"])
    assert any("Where 'few' is known: " in str(warning.message) for warning in caught)
    assert "on y" not in page.sections["Warnings"]
    assert re.search("In the effect on few: .* group “(Drug|Placebo)” has an effective", page.sections["Warnings"])
    with pytest.warns(psw.PswWarning):
        assert "(“0”, “1”, “2”)" in report(psw.Design(frame, "z", "code", labels=labels)).sections["Warnings"]


def test_the_trouble_of_a_refit_is_not_laid_to_the_complete_outcomes(toy, report):
    frame = toy.with_columns(
        sign=ROW % 10 == 0,
        apart=pl.when((ROW % 10 != 0) | (pl.col("z") == 1)).then("y"),
        lopsided=pl.when((pl.col("half") == "x") | (pl.col("z") == 1)).then("y"),
    )
    with pytest.warns(psw.PswWarning) as caught:
        page = report(psw.Design(frame, "z", ["a", "sign"], by="half", missing="drop"), ["y", "apart", "lopsided"])
    assert any("Where half='y' and 'lopsided' is known: the results" in str(warning.message) for warning in caught)
    warnings = page.sections["Warnings"]
    assert re.search(r"In the effect on apart, where half is [^:]+: \d+ participants can be told apart", warnings)
    assert "In the effect on lopsided, where half is y: the results cannot be given" in warnings
    assert "on y" not in warnings


def test_a_name_that_reads_like_a_message_is_not_taken_for_one(toy, report):
    site, level, sign = "a=b, c", "x. Use 'y' is known, {rows}", "rows. Give one is null"
    frame = toy.with_columns(
        pl.when(ROW < 200).then(pl.lit(level)).otherwise(pl.lit("other")).alias(site),
        ((ROW < 30) & (pl.col("z") == 1)).alias(sign),
        few=pl.when(ROW % 200 > 190).then("y"),
    )
    design = psw.Design(frame, "z", ["a", sign], by=site, missing="drop")
    with pytest.warns(psw.PswWarning):
        warnings = report(design, ["y", "few"]).sections["Warnings"]
    assert f"in every analysis, where {site} is {level}: " in warnings
    assert f"participants can be told apart by “{sign}”: no participant like them" in warnings
    assert f"In the effect on few, where {site} is {level}" in warnings
    assert "on y" not in warnings


def test_a_warning_keeps_its_consequence_and_loses_its_remedy(toy, report):
    with pytest.warns(psw.PswWarning, match="Trim less"):
        warnings = report(psw.Design(toy, "z", X, trim=0.42)).sections["Warnings"]
    assert re.search(r"the trim 0.42 leaves out \d+ of 400 participants, so .* the other \d+%\.$", warnings)


def test_no_warning_is_lost_or_emptied(toy, report):
    frame = toy.with_columns(
        site=pl.when(ROW < 60, z=1).then(pl.lit("St Mary's, east")).otherwise(pl.lit("other")),
        rare=pl.col("yes") & ((pl.col("half") == "y") | (pl.col("z") == 0)),
        e=(4 * pl.col("a")).tanh() * 0.499 + 0.5,
    )
    for design, options, words in [
        (psw.tudor(frame, "z", X, by="site"), {}, "where site is St Mary's, east: the results cannot"),
        (psw.Design(frame, "z", X, by="half"), {"outcome": "rare", "scale": "ratio"}, "the means must be above 0"),
        (psw.Design(frame, "z", score="e"), {"estimand": "ate"}, "overlap too little for “Inverse probability"),
    ]:
        with pytest.warns(psw.PswWarning):
            assert words in report(design, **options).sections["Warnings"]


def test_by_may_have_the_name_of_a_column_of_table_one(toy, report):
    assert (
        "level (subgroup): x"
        in report(psw.Design(toy.rename({"half": "level"}), "z", X, by="level")).sections["Table 1"]
    )


def test_a_mean_over_imputations_adds_no_one_to_the_flow(toy, report):
    stack = pl.concat([toy.with_columns(pl.col("a") + m * pl.col("y") / 9, m=m) for m in range(4)])
    assert list(report(psw.tudor(stack, "z", X, imputation="m")).flow) == ["In the data", "Not matched", "Weighted"]


def test_the_methods_give_the_horizon_of_a_restricted_mean(toy, report):
    page = report(psw.Design(toy, "z", X), time="time", event="event", horizon=6, ties="efron")
    assert "Mean survival times up to time = 6 were compared" in page.sections["Methods"]

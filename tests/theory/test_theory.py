"""The asymptotic variance, against closed forms and plain quadrature, and its chart."""

import math
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import betaln
from scipy.stats import beta, cauchy, expon, gamma, laplace, lognorm, norm, pareto, t, uniform

import polars_psw as psw
from polars_psw.theory import relative_variance

INF = math.inf


def close(value, rel=1e-6):
    return pytest.approx(value, rel=rel)


def normal_att(mean, sd):
    """The ATT for N(mean, sd²) against N(0, 1), which is (1 + ∫f₁²/f₀) / 2."""
    return (1 + math.exp(mean**2 / (2 - sd**2)) / (sd * math.sqrt(2 - sd**2))) / 2 if sd**2 < 2 - 1e-12 else INF


@pytest.mark.parametrize(
    ("control", "ratio", "expected"),
    [
        (norm(1, 1), 1, [1.430, 1.356, 1.256]),
        (norm(2, 1), 1, [14.400, 2.875, 2.224]),
        (norm(1, 1), 20, [2.485, 3.312, 1.065]),
        (norm(0, 10), 1, [INF, 4.547, 3.165]),
    ],
)
def test_the_papers_scenarios(control, ratio, expected):
    got = [relative_variance(norm(), control, ratio=ratio, estimand=e) for e in ("ht", psw.trimmed(0.1), "ato")]
    assert got == close(expected, 1e-3)


@pytest.mark.parametrize(
    ("mean", "sd"),
    [(0, 1), (3, 1), (20, 1), (0, 1e-8), (2, 1e-3), (0, 1.41), (0.3, 1.41), (0, 1.4142), (0, 2**0.5), (0, 1.4143),
     (1, 2**0.5), (0, 1e6)],
)  # fmt: skip
@pytest.mark.parametrize(("offset", "unit"), [(0, 1e-30), (2.0**40, 1)])
def test_normal_pairs(mean, sd, offset, unit):
    one, other = norm(offset + mean * unit, sd * unit), norm(loc=offset, scale=unit)
    expected = close(normal_att((offset + mean) - offset, sd))
    assert relative_variance(one, other, estimand="att") == expected
    assert relative_variance(other, one, estimand="atc") == expected


@pytest.mark.parametrize(
    ("treated", "control", "chi"),  # chi is the integral of f₁²/f₀
    [
        (expon(scale=1.9), expon(), 1 / (1.9 * 0.1)),
        (expon(scale=2), expon(), INF),
        (laplace(0, 1.5), laplace(), 1 / (1.5 * 0.5)),  # its density underflows, and so does its logarithm
        (laplace(0, 2), laplace(), INF),
        (laplace(0, 100), laplace(), INF),
        (pareto(1), pareto(1.99), 1 / (1.99 * 0.01)),
        (pareto(1), pareto(2), INF),
        (cauchy(3, 2), cauchy(), 1 + (9 + 1) / 4),
        (cauchy(), norm(), INF),
        (t(2), t(4), INF),
        (lognorm(1.4), lognorm(1), 2 * normal_att(0, 1.4) - 1),
        (lognorm(1.42), lognorm(1), INF),
        (gamma(0.05), gamma(0.08), math.gamma(0.02) * math.gamma(0.08) / math.gamma(0.05) ** 2),
        (uniform(), beta(1.99, 1), 1 / (1.99 * 0.01)),
        (uniform(), beta(1, 1.99), 1 / (1.99 * 0.01)),
        (uniform(), beta(1, 2), INF),
        (uniform(1e9, 1), beta(1, 2, 1e9), INF),
        (beta(0.5, 0.5), beta(0.7, 0.6), math.exp(betaln(0.3, 0.4) + betaln(0.7, 0.6) - 2 * betaln(0.5, 0.5))),
        (uniform(0.1, 0.2), uniform(0, 0.3), 1.5),
        (uniform(0, 1.000001), uniform(), INF),
        (norm(), expon(), INF),
        (laplace(), stats.dgamma(1.5), math.gamma(0.5) * math.gamma(1.5)),  # a zero inside the support
        (laplace(), stats.dgamma(2), INF),
        (stats.bernoulli(0.5), stats.bernoulli(0.2), 0.25 / 0.2 + 0.25 / 0.8),
        (stats.binom(3, 0.5), stats.binom(2, 0.5), INF),
    ],
)
def test_tails_and_endpoints(treated, control, chi):
    assert relative_variance(treated, control, estimand="att", ratio=3) == close((3 + chi) / 4, 1e-5)


@pytest.mark.parametrize(("family", "shapes"), [(stats.jf_skew_t, (8, 4)), (stats.ncf, (27, 27, 0.4))])
def test_a_density_whose_formula_gives_out_early(family, shapes):
    treated, control = family(*shapes), family(*shapes, scale=1.2)
    x = np.linspace(max(-60, treated.support()[0]), 60, 10_001)[1:]
    chi = np.trapezoid(treated.pdf(x) ** 2 / control.pdf(x), x)
    assert relative_variance(treated, control, estimand="att") == close((1 + chi) / 2)


def test_a_score_equal_to_a_uniform_covariate():
    pair = beta(2, 1), beta(1, 2)
    assert relative_variance(*pair, estimand="ate") == INF
    assert relative_variance(*pair) == close(1.5)
    assert relative_variance(*pair, estimand="atm") == close(8 * (math.log(2) - 0.5))
    assert relative_variance(*pair, estimand=psw.trimmed(0.1)) == close(2 * math.log(9) / 0.64 / 4)
    assert relative_variance(*pair, estimand=psw.trimmed(0.499)) == close(2 * math.log(501 / 499) / 0.002**2 / 4)
    first, second = 0.05 + 0.8 + 0.095 / 0.9, 0.5 + math.log(9) + 0.095 / 0.81
    assert relative_variance(*pair, estimand=psw.clipped(0.1)) == close(second / first**2 / 2)


@pytest.mark.parametrize(
    "estimand", ["ato", "atm", "aten", psw.trimmed(0.1), psw.Estimand("root", lambda e: (e - e * e) ** 0.25)]
)
def test_only_the_common_support_counts(estimand):
    assert relative_variance(uniform(0, 1), uniform(0.75, 1), estimand=estimand) == close(4)


def test_groups_that_do_not_overlap():
    pair = uniform(0, 1), uniform(2, 1)
    assert relative_variance(*pair, estimand="ate") == INF
    assert relative_variance(*pair, estimand="unweighted") == close(1)
    with pytest.raises(psw.DataError, match="'ato' is empty"):
        relative_variance(*pair)


def test_groups_far_apart():
    pair = norm(), norm(60)
    overlap = quad(lambda u: math.exp(-u * u / 2) / math.cosh(30 * u), -2, 2, points=[0])[0] / math.sqrt(2 * math.pi)
    assert relative_variance(*pair) == close(math.exp(450) / overlap)
    assert relative_variance(*pair) < relative_variance(*pair, estimand=psw.trimmed(0.1)) < INF
    for estimand in ("ato", "ate", psw.trimmed(0.1)):
        assert relative_variance(norm(), norm(1e6), estimand=estimand) == INF  # past the largest float


@pytest.mark.parametrize(
    ("estimand", "h"),
    [
        ("ato", lambda e: e * (1 - e)),
        ("ate", lambda e: 1),
        ("att", lambda e: e),
        (psw.focal(0), lambda e: 1 - e),
        ("atm", lambda e: min(e, 1 - e)),
        ("aten", lambda e: -e * math.log(e) - (1 - e) * math.log1p(-e)),
        (psw.Estimand("skewed", lambda e: e**2 * (1 - e)), lambda e: e**2 * (1 - e)),
    ],
)
def test_theorem_two_with_unequal_variances(estimand, h):
    def integral(g):
        def term(x):
            f1, f0 = (p * math.exp(-((x - m) ** 2) / 2) / math.sqrt(2 * math.pi) for p, m in ((0.25, 1), (0.75, 0)))
            return (f1 + f0) * g(x, f1 / (f1 + f0))

        return quad(term, -12, 12, points=[0.5 + math.log(3)])[0]

    variance = integral(lambda x, e: h(e) ** 2 * ((1 + x * x) / e + 2 / (1 - e))) / integral(lambda x, e: h(e)) ** 2
    got = relative_variance(norm(1), norm(), ratio=3, estimand=estimand, variances=(lambda x: 1 + x**2, 2))
    assert got == close(variance / (3 / 0.25 + 2 / 0.75))


@pytest.mark.parametrize(("name", "tilt"), [("ate", lambda e: 1), ("att", lambda e: e), ("atc", lambda e: 1 - e)])
@pytest.mark.parametrize("control", [norm(9), norm(0, 1.41), norm(0, 0.71), norm(0, 3)])
def test_a_custom_tilt_is_followed_into_the_tails(name, tilt, control):
    expected = relative_variance(norm(), control, estimand=name)
    assert relative_variance(norm(), control, estimand=psw.Estimand("own", tilt)) == close(expected)


@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_variance_functions_may_overflow_or_take_single_numbers(exp):
    got = relative_variance(norm(1), norm(), estimand="att", variances=(0, exp))
    assert got == close(math.exp(1 + 2.5 - 0.5))


def test_variance_functions_see_the_covariate_where_their_group_occurs():
    step = relative_variance(uniform(100, 1), uniform(100, 2), variances=(0, lambda x: 1 if x < 100.3 else 0))
    assert step == close(4)
    assert relative_variance(expon(), norm(), estimand="unweighted", variances=(math.sqrt, 1)) == close(1)
    assert relative_variance(cauchy(), cauchy(), variances=(lambda x: 1 / (1 + x * x), 1)) == close(1)


def test_tables_of_values():
    bins = [0, 1, 2, 3]
    treated, control = (stats.rv_histogram((counts, bins), density=False)() for counts in ([1, 0, 1], [1, 2, 1]))
    assert relative_variance(treated, control, estimand="att") == close(1.5)
    assert relative_variance(treated, control, estimand="ate") == INF
    treated, control = (stats.rv_discrete(values=([0.5, 7], p))() for p in ([0.5, 0.5], [0.2, 0.8]))
    assert relative_variance(treated, control, estimand="att") == close((1 + 0.25 / 0.2 + 0.25 / 0.8) / 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"treated": norm}, "treated must be a frozen"),
        ({"control": [1, 2]}, "control must be a frozen"),
        ({"control": norm(0, -1)}, "valid parameters"),
        ({"control": norm([0, 1])}, "one distribution"),
        ({"control": stats.bernoulli(0.5)}, "control alone is discrete"),
        ({"treated": stats.poisson(1), "control": stats.poisson(2)}, "at most 1,000,000 values"),
        ({"treated": norm(0, 1e-9), "control": norm(1e12, 1e-8)}, "cannot be resolved"),
        ({"treated": laplace(0, 1.999), "control": laplace(), "estimand": "att"}, "edge of divergence"),
        ({"ratio": 0}, "ratio must be a number above 0"),
        ({"estimand": ["ato"]}, "estimand must be"),
        ({"estimand": psw.Estimand("old", lambda e: e * pl.col("age"))}, "reads 'age'"),
        ({"estimand": psw.Estimand("signed", lambda e: e - 0.5)}, "finite and at least 0"),
        ({"variances": 1}, "must be a pair"),
        ({"variances": (1, -1)}, "control variance"),
        ({"variances": (0, 0)}, "0 in both groups"),
        ({"variances": (lambda x: x, 1)}, "cannot be negative"),
        ({"variances": (lambda x: "high", 1)}, "map x to a number"),
        ({"variances": (np.sqrt, 1)}, "undefined"),
        ({"treated": cauchy(), "variances": (np.square, 1)}, "variance is infinite"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(psw.DataError, match=message):
        relative_variance(**{"treated": norm(), "control": norm(1)} | arguments)


def curves(chart):
    return pl.concat([panel.data for panel in chart.vconcat]).pivot("curve", index="x", values="value")


def test_the_chart_shows_the_overlap_population():
    drawn = curves(psw.theory.plot(norm(11), norm(9), ratio=2))
    x = drawn["x"].to_numpy()
    e = norm(11).pdf(x) / (norm(11).pdf(x) + 2 * norm(9).pdf(x))
    assert drawn["treated"].to_numpy() == close(norm(11).pdf(x))
    assert drawn["control weight"].to_numpy() == close(e)
    assert drawn["h"].to_numpy() == close(e * (1 - e))
    for density in ("control", "combined", "target"):
        assert np.trapezoid(drawn[density], x) == close(1, 1e-3)
    assert (drawn["target"] / drawn["combined"] / drawn["h"]).std() < 1e-9


@pytest.mark.parametrize(
    "pair",
    [
        (norm(), norm(0, 20)),
        (uniform(), uniform(0.5, 1)),
        (cauchy(), gamma(0.5)),
        (stats.binom(9, 0.3), stats.binom(9, 0.6)),
    ],
)
@pytest.mark.parametrize("estimand", ["ate", psw.trimmed(0.1)])
def test_awkward_pairs_are_drawn(pair, estimand):
    chart = psw.theory.plot(*pair, estimand=estimand)
    assert "NaN" not in (text := chart.to_json())
    assert "Infinity" not in text
    assert curves(chart)["target"].max() > 0


def test_the_target_of_the_ate_is_everyone_even_where_a_group_is_absent():
    drawn = curves(psw.theory.plot(norm(), uniform(-1, 4), estimand="ate"))
    assert drawn["target"].to_numpy() == close(drawn["combined"].to_numpy())


@pytest.mark.slow
def test_importing_the_package_leaves_the_heavy_modules_alone():
    code = "import sys, polars_psw; print({'altair', 'scipy.stats', 'scipy.integrate'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"

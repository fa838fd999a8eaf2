"""The publications that the methods may cite."""

_SOURCES = {
    "Aalen and Johansen 1978": "Aalen OO, Johansen S. An empirical transition matrix for non-homogeneous Markov chains "
    "based on censored observations. Scand J Stat 1978;5:141–150.",
    "Austin 2009": "Austin PC. Balance diagnostics for comparing the distribution of baseline covariates between "
    "treatment groups in propensity-score matched samples. Stat Med 2009;28:3083–3107.",
    "Barnard and Rubin 1999": "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 1999;86:948–955.",
    "Breslow 1974": "Breslow N. Covariance analysis of censored survival data. Biometrics 1974;30:89–99.",
    "Chernozhukov et al. 2018": "Chernozhukov V, Chetverikov D, Demirer M, et al. Double/debiased machine learning for "
    "treatment and structural parameters. Econom J 2018;21:C1–C68.",
    "Cox 1972": "Cox DR. Regression models and life-tables. J R Stat Soc Series B 1972;34:187–220.",
    "Crump et al. 2009": "Crump RK, Hotz VJ, Imbens GW, Mitnik OA. Dealing with limited overlap in estimation of "
    "average treatment effects. Biometrika 2009;96:187–199.",
    "Efron 1977": "Efron B. The efficiency of Cox's likelihood function for censored data. "
    "J Am Stat Assoc 1977;72:557–565.",
    "Hainmueller 2012": "Hainmueller J. Entropy balancing for causal effects: a multivariate reweighting method to "
    "produce balanced samples in observational studies. Polit Anal 2012;20:25–46.",
    "Li and Greene 2013": "Li L, Greene T. A weighting analogue to pair matching in propensity score analysis. "
    "Int J Biostat 2013;9:215–234.",
    "Li and Li 2019": "Li F, Li F. Propensity score weighting for causal inference with multiple treatments. "
    "Ann Appl Stat 2019;13:2389–2415.",
    "Li et al. 2018": "Li F, Morgan KL, Zaslavsky AM. Balancing covariates via propensity score weighting. "
    "J Am Stat Assoc 2018;113:390–400.",
    "Lunceford and Davidian 2004": "Lunceford JK, Davidian M. Stratification and weighting via the propensity score in "
    "estimation of causal treatment effects: a comparative study. Stat Med 2004;23:2937–2960.",
    "Mao et al. 2019": "Mao H, Li L, Greene T. Propensity score weighting analysis and treatment effect discovery. "
    "Stat Methods Med Res 2019;28:2439–2454.",
    "Newcombe 1998": "Newcombe RG. Interval estimation for the difference between independent proportions: comparison "
    "of eleven methods. Stat Med 1998;17:873–890.",
    "Rao and Wu 1988": "Rao JNK, Wu CFJ. Resampling inference with complex survey data. "
    "J Am Stat Assoc 1988;83:231–241.",
    "Rosenbaum and Rubin 1983": "Rosenbaum PR, Rubin DB. The central role of the propensity score in observational "
    "studies for causal effects. Biometrika 1983;70:41–55.",
    "Rubin 1987": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. New York: Wiley; 1987.",
    "Seaman and White 2013": "Seaman SR, White IR. Review of inverse probability weighting for dealing with missing "
    "data. Stat Methods Med Res 2013;22:278–295.",
    "VanderWeele and Ding 2017": "VanderWeele TJ, Ding P. Sensitivity analysis in observational research: introducing "
    "the E-value. Ann Intern Med 2017;167:268–274.",
    "Xie and Liu 2005": "Xie J, Liu C. Adjusted Kaplan–Meier estimator and log-rank test with inverse probability of "
    "treatment weighting for survival data. Stat Med 2005;24:3089–3110.",
    "Zhao et al. 2019": "Zhao Q, Small DS, Bhattacharya BB. Sensitivity analysis for inverse probability weighting "
    "estimators via the percentile bootstrap. J R Stat Soc Series B 2019;81:735–761.",
    "Zhou et al. 2020": "Zhou Y, Matsouaka RA, Thomas L. Propensity score weighting under limited overlap and model "
    "misspecification. Stat Methods Med Res 2020;29:3721–3756.",
}


class Citations:
    """Cites sources by author and year, and remembers which.

    >>> cite = Citations()
    >>> cite("Cox 1972"), cite.references()[0][:7]
    ('(Cox 1972)', 'Cox DR.')
    """

    def __init__(self) -> None:
        self._cited: set[str] = set()

    def __call__(self, *names: str) -> str:
        self._cited.update(names)
        return f"({'; '.join(names)})"

    def references(self) -> list[str]:
        """The full references of the sources that were cited, in alphabetical order."""
        return sorted(_SOURCES[name] for name in self._cited)

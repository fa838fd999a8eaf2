"""The fitted model that users hold."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from types import MappingProxyType
from typing import Any, Literal, overload

import polars as pl

from polars_psw._base import checks as check
from polars_psw._base.messages import count
from polars_psw._data.sources.partitions import Partitions
from polars_psw._io.inputs import refuse_input_file
from polars_psw._methods.scoring import file
from polars_psw._methods.scoring.drift.drift import RENAME_BY, drift
from polars_psw._methods.scoring.expressions import checked
from polars_psw._methods.scoring.recipe import Recipe, SubgroupModel
from polars_psw._spec import estimands


class PropensityModel:
    """A fitted propensity score model, which can be saved and can score new rows.

    Get one from `Design.fit` or `PropensityModel.load`. It scores rows with native Polars expressions, which stream and
    can be sent to other workers.

    A row with a missing covariate gets a null score, unless the model met such rows under `missing="indicator"`. So
    does a row that the design's `trim` excludes. A column of another kind of type than in the fit, such as numbers in
    place of dates, is an error. The model of a design with `by` scores each row by its own subgroup's fit, and gives a
    null where that subgroup has none.

    Examples
    --------
    >>> model = psw.Design(people, "smoker", ["age", "sex"]).fit()
    >>> people.select(model.propensity(), model.weight("att")).columns
    ['propensity', 'balancing_weight']
    """

    def __init__(self, _recipe: Recipe, _inputs: Sequence[Path] | None = (), /) -> None:
        self._recipe = _recipe
        self._inputs = _inputs  # what the fit read, and so `save` must not replace; None if that is not known

    @property
    def _fits(self) -> dict[int, SubgroupModel]:
        return {place: model for place, model in enumerate(self._recipe.models) if model is not None}

    @property
    def coefficients(self) -> pl.DataFrame:
        """The table of coefficients, in the covariates' own units, with the columns `term`, `estimate` and `std_error`.

        Any `by` columns come first, and then `group` if there are three or more groups. A coefficient that separation
        sends to infinity is given as infinite, and one that it leaves undetermined is null. Neither has a standard
        error. A subgroup with no fit has no rows.

        Examples
        --------
        >>> model = psw.Design(people, "smoker", ["age", "sex"]).fit()
        >>> model.coefficients.select("term", pl.col("estimate", "std_error").round(3))
        shape: (3, 3)
        ┌───────────┬──────────┬───────────┐
        │ term      ┆ estimate ┆ std_error │
        │ ---       ┆ ---      ┆ ---       │
        │ str       ┆ f64      ┆ f64       │
        ╞═══════════╪══════════╪═══════════╡
        │ intercept ┆ 1.277    ┆ 0.204     │
        │ age       ┆ -0.054   ┆ 0.004     │
        │ sex=male  ┆ 0.563    ┆ 0.106     │
        └───────────┴──────────┴───────────┘
        """
        recipe = self._recipe
        schema = {"group": pl.Int64, "term": pl.String, "estimate": pl.Float64, "std_error": pl.Float64}
        lines = [line for model in self._fits.values() for line in model.coefficients]
        table = pl.DataFrame(lines, schema, orient="row").fill_nan(None)
        if len(recipe.groups) == 2:
            table = table.drop("group")
        else:
            table = table.with_columns(group=pl.Series(recipe.groups, strict=False).gather(table["group"]))
        if not recipe.by:
            return table
        check.unused_names([column.source.label for column in recipe.by], table.columns, RENAME_BY)
        places = pl.Series([place for place, model in self._fits.items() for _ in model.coefficients], dtype=pl.Int64)
        return pl.DataFrame(column.values.gather(places) for column in recipe.by).hstack(table)

    @property
    def dropped(self) -> list[str]:
        """The names of the terms that were left out as constant or collinear; under `by`, in any subgroup.

        Examples
        --------
        >>> twice = people.with_columns(months=pl.col("age") * 12)
        >>> psw.Design(twice, "smoker", ["age", "months"]).fit().dropped
        ['months']
        """
        return list(dict.fromkeys(term for model in self._fits.values() for term in model.dropped))

    @property
    def n(self) -> int:
        """The number of rows that the model was fitted on.

        Examples
        --------
        >>> psw.Design(people, "smoker", ["age", "sex"]).fit().n
        2000
        """
        return sum(model.n for model in self._fits.values())

    @property
    def iterations(self) -> int:
        """The number of Newton steps that the fit took over all rows; under `by`, the most that any subgroup took.

        Examples
        --------
        >>> psw.Design(people, "smoker", ["age", "sex"]).fit().iterations < 10
        True
        """
        return max(model.iterations for model in self._fits.values())

    @property
    def about(self) -> Mapping[str, Any]:
        """A read-only mapping that says where the model came from.

        `version` is that of polars-psw, and `fitted_at` is the time of the fit in UTC. `subset` and `subgroup` describe
        its rows in words, and are `None` for a model of all rows. All four are `None` for a model that was first saved
        in format 1.

        Examples
        --------
        >>> model = psw.Design(people, "smoker", ["age", "sex"], subset=pl.col("age") >= 40).fit()
        >>> model.about["subset"]
        'age >= 40'
        """
        return MappingProxyType(asdict(self._recipe.about))

    def propensity(self, unseen: Literal["error", "null"] = "error") -> pl.Expr:
        """Make the expression that gives each row's propensity score. The rows need no treatment column.

        Parameters
        ----------
        unseen
            What a level or a subgroup that the fit never saw gives: an `"error"` that names it, or a `"null"` score.

        Returns
        -------
        polars.Expr
            The column `propensity`, which is the probability of being treated. With three or more groups it gives a
            column `propensity_<group>` for each.

        Examples
        --------
        >>> model = psw.Design(people, "smoker", ["age", "sex"]).fit()
        >>> new = pl.DataFrame({"age": [30, 70], "sex": ["male", "female"]})
        >>> new.select(model.propensity().round(2))["propensity"].to_list()
        [0.56, 0.08]
        """
        return checked.propensity(self._recipe, check.choice("unseen", unseen, ("error", "null")))

    def weight(self, estimand: estimands.IntoEstimand = "ato", unseen: Literal["error", "null"] = "error") -> pl.Expr:
        """Make the expression that gives each row's balancing weight. The rows need the treatment column.

        Parameters
        ----------
        estimand
            The target population, as for `Design.wate`, except `psw.population`. The default, `"ato"`, gives overlap
            weights.
        unseen
            What a level or a subgroup that the fit never saw gives: an `"error"` that names it, or a `"null"` weight.

        Returns
        -------
        polars.Expr
            The column `balancing_weight`. It does not include any sampling weight or base weight.

        Examples
        --------
        >>> model = psw.Design(people, "smoker", ["age", "sex"]).fit()
        >>> new = pl.DataFrame({"age": [30, 70], "sex": ["male", "female"], "smoker": [True, False]})
        >>> new.select(model.weight("ate").round(2))["balancing_weight"].to_list()
        [1.8, 1.08]
        """
        return checked.weight(self._recipe, estimand, check.choice("unseen", unseen, ("error", "null")))

    @overload
    def drift(self, frame: pl.LazyFrame | Partitions) -> pl.LazyFrame: ...
    @overload
    def drift(self, frame: pl.DataFrame) -> pl.DataFrame: ...
    @overload
    def drift(self, frame: object) -> Any: ...
    def drift(self, frame: object) -> Any:
        """Compare new rows with those that the model was fitted on, to see whether the data have changed.

        Parameters
        ----------
        frame
            The new rows, in any form that `psw.Design` takes. They are read once, a batch at a time, and need no
            treatment column.

        Returns
        -------
        DataFrame or LazyFrame
            A row for each numeric covariate, for each level of a factor, and last for the score, named in `term` after
            any `by` columns. `fitted_mean` and `mean` are the means in the fit and now, and `smd` is their standardised
            difference. `missing_share` is the share of new rows with no value, which is 1 for a column that is absent.
            `outside_share` is the share of new values that lie beyond the fitted range, or are levels never seen.

        Examples
        --------
        Here the new file gives ages in months by mistake:

        >>> model = psw.Design(people, "smoker", ["age", "sex"]).fit()
        >>> table = model.drift(people.with_columns(pl.col("age") * 12))
        >>> table.filter(term="age")["outside_share"].item()
        1.0
        """
        return drift(self._recipe, frame)

    @overload
    def check(self, frame: pl.LazyFrame | Partitions, *, max_drift: float) -> pl.LazyFrame: ...
    @overload
    def check(self, frame: pl.DataFrame, *, max_drift: float) -> pl.DataFrame: ...
    @overload
    def check(self, frame: object, *, max_drift: float) -> Any: ...
    def check(self, frame: object, *, max_drift: float) -> Any:
        """Stop a job whose new rows are unlike those of the fit. It is the gate of `psw score --max-drift`.

        Parameters
        ----------
        frame
            The new rows, as for `drift`. They are read at the call, even if they are lazy.
        max_drift
            The largest standardised change in a mean, and the largest rise in the share of missing or outside values,
            that may pass. A column that has lost all its values or all its variety, a flag with a new code, and wild
            values fail whatever the limit.

        Returns
        -------
        DataFrame or LazyFrame
            The table of `drift`, if the rows pass.

        Raises
        ------
        DataError
            With the code `drift` and the columns at fault, if they do not.

        Examples
        --------
        >>> model = psw.Design(people, "smoker", ["age", "sex"]).fit()
        >>> model.check(people.head(500), max_drift=0.25)["term"].to_list()
        ['age', 'sex=female', 'sex=male', 'propensity']
        """
        return drift(self._recipe, frame, check.between("max_drift", max_drift, 0))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a JSON file.

        The file holds no rows, but it does hold facts about them, such as the levels of each factor and the range of
        each number. A model cannot be saved if its scores came from a `psw.Learner`, or if a term is an expression:
        make that a column first.

        Parameters
        ----------
        path
            The file to write. An existing file is replaced only once the new one is complete, and a file of data
            never.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> model = psw.Design(people, "smoker", ["age", "sex"]).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(pathlib.Path(folder, "model.json"))
        """
        refuse_input_file(self._inputs, path, [".json"])
        file.save(self._recipe, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "PropensityModel":
        """Read a saved model. Loading runs no code from the file.

        Parameters
        ----------
        path
            A file that `save` or the command `psw fit` wrote, with this version of polars-psw or an earlier one.

        Returns
        -------
        PropensityModel
            The model, which gives the same scores as the one that was saved.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.json")
        ...     psw.Design(people, "smoker", ["age", "sex"]).fit().save(path)
        ...     model = psw.PropensityModel.load(path)
        >>> model
        PropensityModel(smoker: logit, 3 terms, 2,000 rows)
        """
        return cls(file.load(path))

    def __repr__(self) -> str:
        recipe = self._recipe
        kind = recipe.first.stages[0].family if recipe.first.stages else "learned or outside scores"
        terms = count(len({line[1] for model in self._fits.values() for line in model.coefficients}), "term")
        subgroups = f", {count(len(self._fits), 'subgroup')}" if recipe.by else ""
        return f"PropensityModel({recipe.treatment.label}: {kind}, {terms}, {count(self.n)}{subgroups})"

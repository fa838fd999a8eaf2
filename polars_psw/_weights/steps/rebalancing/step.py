"""The rebalancing step: which means an estimand's weights are moved to, and in what order."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

from polars_psw._base.log import log
from polars_psw._numeric.plan import Plan
from polars_psw._spec.estimands import Target
from polars_psw._spec.population import Population
from polars_psw._spec.roles import Roles
from polars_psw._spec.terms import TermSpec, columns_of, joined_terms
from polars_psw._weights.scores.parametric import refuse_too_large
from polars_psw._weights.state import Run
from polars_psw._weights.step import SubgroupFit, WeightStep
from polars_psw._weights.steps.rebalancing.out_of_reach import at_the_edge
from polars_psw._weights.steps.rebalancing.population_means import Members, aim_at_means, terms_with_means
from polars_psw._weights.steps.rebalancing.solve import Rebalancer
from polars_psw._weights.steps.rebalancing.weights import Rebalancing, TargetMeans
from polars_psw._weights.weighting import Weights


@dataclass(frozen=True)
class Rebalance(WeightStep):
    """The step of `Design.rebalance`, and of any estimand that is a `psw.population`."""

    terms: tuple[TermSpec, ...]  # that `rebalance` was given; none if it was not called

    is_smooth = True

    def applies_to(self, target: Target) -> bool:
        return target.is_rebalanced

    def multiply(
        self, run: Run, fitted: SubgroupFit, target: Target, before: Weights, sample: Weights | None
    ) -> Plan[Weights]:
        rebalancer = Rebalancer(
            estimand=target.name,
            groups=run.data.groups.names,
            row_weights=fitted.scored.row_weights,
            height=fitted.height,
            cheap_passes=run.source.cheap_passes,
            modelled=_is_modelled(run.roles) if sample is None else None,
        )
        weights = before
        if sample is not None:
            for done in sample.product():
                if isinstance(done, Rebalancing):
                    weights = yield from rebalancer.fit(weights, done.aim, [fit.restart for fit in done.fits])
            return weights
        for aim in (yield from self._target_means(run, fitted, target)):
            refuse_too_large(aim.encoding.terms, 1, run.roles.group_count, run.source.limit)
            weights = rebalancing = yield from rebalancer.fit(weights, aim)
            log.debug("Rebalanced the %s weights on %d terms", target.name, aim.encoding.width - 1)
            if message := (yield from at_the_edge(rebalancing, target.name)):
                run.warn("separation", fitted, message)
        return weights

    def _target_means(self, run: Run, fitted: SubgroupFit, target: Target) -> Plan[list[TargetMeans]]:
        """The means to reach, one set after another."""
        population, own = target.population, list(self.terms)
        if population is None:
            encoding = yield from run.encoding(fitted, own)
            return [TargetMeans(encoding=encoding, source="rows" if target.tilt.names_rows else "pooled")]
        if population.means is None:
            encoding = yield from run.encoding(fitted, run.roles.balanced_terms)
            return [Members.of(population, run.roles, run.data.rare).aim(encoding, fitted.subgroup.key)]
        first, named = yield from _given_means(run, fitted, population)
        if not own:
            return [first]
        # The groups now agree on the given means. Pooling them keeps those, and settles the design's other terms.
        encoding = yield from run.encoding(fitted, joined_terms(own, named))
        return [first, TargetMeans(encoding=encoding, source="pooled", of_population=True)]


def _is_modelled(roles: Roles) -> bool | None:
    """Whether the score model has every rebalanced term; None if the scores come from no regression."""
    if roles.scores or not isinstance(roles.model, str):
        return None
    return len(roles.balanced_terms) == len(roles.terms)


def _given_means(run: Run, fitted: SubgroupFit, population: Population) -> Plan[tuple[TargetMeans, list[TermSpec]]]:
    """A population's known means, and the terms that they are of."""
    assert population.means is not None
    specs, learner = population.with_own_means(run.roles.balanced_terms), run.term_learner(fitted)
    terms = yield from learner.fit(specs)
    named = [terms[i] for i in terms_with_means(population.means, terms, in_subgroup=bool(run.roles.by))]
    every_level = [replace(term, first_level=0) for term in named]
    encoding = yield from learner.encoding(every_level, columns_of(specs), model=False)
    keys = {tuple((part.key, part.kind, part.power) for part in term.parts) for term in named}
    return aim_at_means(population.means, encoding), [spec for spec in specs if _key(spec) in keys]


def _key(spec: TermSpec) -> Hashable:
    return tuple((part.column.key, part.kind, part.power) for part in spec)

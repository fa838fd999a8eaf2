"""Which rebalancings an estimand gets in a subgroup, and what the design remembers of them."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from polars_psw._base.errors import FitError
from polars_psw._base.log import log
from polars_psw._encoding.encoding import Encoding
from polars_psw._numeric.plan import Plan, attempt, together
from polars_psw._spec.estimands import Target
from polars_psw._spec.population import Population
from polars_psw._spec.roles import Roles
from polars_psw._spec.terms import TermSpec, columns_of, joined_terms
from polars_psw._weights.fitting import FittedSubgroup, Fitter
from polars_psw._weights.out_of_reach import at_the_edge
from polars_psw._weights.parametric import refuse_too_large
from polars_psw._weights.population_means import Members, aim_at_means, terms_with_means
from polars_psw._weights.rebalancing import Aim
from polars_psw._weights.weighting import ScoreWeights, Weights


@dataclass(frozen=True, kw_only=True)
class Balancer:
    """Rebalances one subgroup's weights."""

    roles: Roles
    fitter: Fitter
    fitted: FittedSubgroup
    encode: Callable[[list[TermSpec]], Plan[Encoding]]  # gives terms that are ready for a model on its rows
    memory: dict[Hashable, Any]

    def rebalanced(self, targets: Sequence[Target]) -> Plan[FittedSubgroup]:
        """The subgroup with the weights of each target that is rebalanced, or else the reason why there are none."""
        wanted = [target for target in targets if target.is_rebalanced]
        found = yield from together(map(self._remembered, wanted))
        scored = replace(self.fitted.scored, rebalanced=dict(zip(wanted, found, strict=True)))
        return replace(self.fitted, scored=scored)

    def _remembered(self, target: Target) -> Plan[Weights | FitError]:
        """Only the latest estimand of each name is kept, since a user's own are new objects in every call."""
        key = ("rebalanced", self.fitted, tuple(self.roles.rebalancing or ()), target.name)
        custom, population, found = self.memory.get(key, (None, None, None))
        if found is None or custom is not target.custom or population is not target.population:
            found = yield from attempt(self._fit(target))
            self.memory[key] = target.custom, target.population, found
        return copy.copy(found) if isinstance(found, FitError) else found

    def _fit(self, target: Target) -> Plan[Weights]:
        rebalancer = self.fitter.rebalancer(target, self.fitted.scored.row_weights, self.fitted.height)
        rebalancer = replace(rebalancer, modelled=self._modelled())
        weights: Weights = ScoreWeights(self.fitted.scored, target)
        for aim in (yield from self._aims(target)):
            refuse_too_large(aim.encoding.terms, 1, self.roles.group_count, self.fitter.source.limit)
            weights = step = yield from rebalancer.fit(weights, aim)
            log.debug("Rebalanced the %s weights on %d terms", target.name, aim.encoding.width - 1)
            if message := (yield from at_the_edge(step, target.name)):
                self.fitter.notes.add("separation", self.fitted.where, message)
        return weights

    def _aims(self, target: Target) -> Plan[list[Aim]]:
        """The steps, in order."""
        population, own = target.population, self.roles.rebalancing
        if population is None:
            assert own is not None
            return [Aim(encoding=(yield from self.encode(own)), source="rows" if target.tilt.names_rows else "pooled")]
        if population.means is None:
            encoding = yield from self.encode(self.roles.balanced_terms)
            members = Members.of(population, self.roles, self.fitter.census.rare)
            return [members.aim(encoding, self.fitted.subgroup.key)]
        first, named = yield from self._aim_at_means(population)
        if own is None:
            return [first]
        # The groups now agree on the given means. Pooling them keeps those, and settles the design's other terms.
        encoding = yield from self.encode(joined_terms(own, named))
        return [first, Aim(encoding=encoding, source="pooled", of_population=True)]

    def _modelled(self) -> bool | None:
        """Whether the score model has every rebalanced term; None if the scores come from no regression."""
        roles = self.roles
        if roles.scores or not isinstance(roles.model, str):
            return None
        return len(roles.balanced_terms) == len(roles.terms)

    def _aim_at_means(self, population: Population) -> Plan[tuple[Aim, list[TermSpec]]]:
        """The step to the given means, and the terms that they are of."""
        assert population.means is not None
        fitted, specs = self.fitted, population.with_own_means(self.roles.balanced_terms)
        row_weights = fitted.scored.row_weights
        learner = self.fitter.term_learner(fitted.subgroup, fitted.selection, row_weights, fitted.analysed_height)
        terms = yield from learner.fit(specs)
        named = [terms[i] for i in terms_with_means(population.means, terms, in_subgroup=bool(self.roles.by))]
        every_level = [replace(term, first_level=0) for term in named]
        encoding = yield from learner.encoding(every_level, columns_of(specs), model=False)
        keys = {tuple((part.key, part.kind, part.power) for part in term.parts) for term in named}
        return aim_at_means(population.means, encoding), [spec for spec in specs if _key(spec) in keys]


def _key(spec: TermSpec) -> Hashable:
    return tuple((part.column.key, part.kind, part.power) for part in spec)

"""Fitting a copy of a user's model, by scikit-learn's conventions. scikit-learn itself is not required."""

import contextlib
import copy
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from polars_psw._base.errors import DataError
from polars_psw._base.messages import Option
from polars_psw._numeric.arrays import Floats, Ints

_WEIGHT = "sample_weight"


def routes_metadata() -> bool:
    """Whether scikit-learn's metadata routing is on. The setting belongs to the calling thread."""
    sklearn = sys.modules.get("sklearn")
    return sklearn is not None and bool(sklearn.get_config().get("enable_metadata_routing"))


def fitted_copy(
    classifier: Any,
    x: Floats,
    z: Ints | Floats,
    weight: Floats,
    *,
    method: str = "predict_proba",
    seed: int,
    routing: bool,
) -> Any:
    """A fresh copy of the user's model, fitted to the terms x (rows × terms) and the response z.

    It is an error if the fitted model lacks `method`. `routing` turns metadata routing on.
    """
    fresh = partial(_seeded, classifier, seed)
    routing = routing or routes_metadata()
    with _routed(routing):
        model = _fitted(fresh, x, z, weight, routing=routing)
    if not hasattr(model, method):
        raise DataError(
            f"Cross-fitting needs {method}, but the fitted {type(model).__name__} has none. For probabilities, wrap it "
            "in sklearn.calibration.CalibratedClassifierCV.",
            code="bad_argument",
        )
    return model


def _routed(routing: bool) -> contextlib.AbstractContextManager[Any]:
    if routing == routes_metadata():
        return contextlib.nullcontext()
    context = sys.modules["sklearn"].config_context(enable_metadata_routing=routing)
    return cast(contextlib.AbstractContextManager[Any], context)


def _seeded(classifier: Any, seed: int) -> Any:
    model = _fresh(classifier)
    settings = model.get_params() if hasattr(model, "get_params") else {}
    if unset := [name for name, value in settings.items() if name.endswith("random_state") and value is None]:
        model.set_params(**dict.fromkeys(unset, seed))
    return model


def _fresh(classifier: Any) -> Any:
    """A copy that has learned nothing, so that a warm start cannot carry rows over from an earlier fit."""
    if "sklearn.base" in sys.modules and hasattr(classifier, "get_params"):
        with contextlib.suppress(TypeError, RuntimeError):  # its constructor does not follow the conventions
            return sys.modules["sklearn.base"].clone(classifier)
    return copy.deepcopy(classifier)


def _fitted(fresh: Callable[[], Any], x: Floats, z: Ints | Floats, weight: Floats, *, routing: bool) -> Any:
    model = fresh()
    if (weight == weight[0]).all():
        model.fit(x, z)
        return model
    if (weight < 0).any():
        raise DataError(
            "A learned model cannot be refitted on negative replicate weights. Use a regression, or ",
            Option("se", "fixed"),
            ", which does not refit.",
            code="unsupported",
        )
    unable, refusal = next(_unable(model), None), None
    for routed, keyword in _ways(model, routing=routing):
        model = fresh()
        with _routed(routed):
            if routed:
                with contextlib.suppress(NotImplementedError):  # it cannot route, and its fit will say so
                    _request_weights(model)
            refusal = _refusal_of(model, x, z, {keyword: weight / weight.mean()})
        if refusal is None:
            return model
    if (weight % 1 == 0).all() and weight.mean() < 4:  # counts, as a resampling bootstrap gives
        model = fresh()
        model.fit(np.repeat(x, weight.astype(int), axis=0), np.repeat(z, weight.astype(int)))
        return model
    if unable is not None:
        finding = f"{type(unable).__name__}.fit takes no sample_weight. Use a model that does"
    else:
        fresh().fit(x, z)  # if it fails without weights too, they are not the cause, and its own error stands
        reason = "" if refusal is None else f" ({str(refusal).strip().splitlines()[0].rstrip('.')})"
        finding = f"{type(model).__name__} cannot use them{reason}. Use a model that can"
        if _inner(model):
            finding = f"{type(model).__name__} cannot pass them on{reason}. Give the model inside it by itself"
    raise DataError(
        f"The rows have unequal weights, but {finding}, or keep a survey's weights out of a Learner's fit with ",
        Option("survey.weighted_fit", False),
        ".",
        code="unsupported",
    ) from refusal


def _ways(model: Any, *, routing: bool) -> list[tuple[bool, str]]:
    """The ways to pass weights to the model's `fit`, as (use routing, keyword), in the order to try them.

    Without routing a pipeline weights its last step alone, so the caller's own setting comes first.
    """
    keyword, is_able = _weight_keyword(model), next(_unable(model), None) is None
    routed = [(True, _WEIGHT)] if is_able and "sklearn" in sys.modules else []
    unrouted = [(False, keyword)] if keyword and not (routed and _needs_routing(model)) else []
    return routed + unrouted if routing else unrouted + routed


def _refusal_of(model: Any, x: Floats, z: Ints | Floats, weights: dict[str, Floats]) -> Exception | None:
    """Fit the model, and return any error that may be a refusal of the weights; None if the fit succeeds."""
    try:
        model.fit(x, z, **weights)
    except (TypeError, ValueError, NotImplementedError) as error:
        return error
    return None


def _inner(model: Any) -> list[Any]:
    """The estimators to which a wrapper hands its weights. A bagger draws rows by them, and so needs no help."""
    if hasattr(model, "steps"):
        return [model.steps[-1][1]]
    if hasattr(model, "bootstrap") and _takes_weights(model):
        return []
    members = [member[1] for member in getattr(model, "estimators", None) or () if isinstance(member, tuple)]
    others = [getattr(model, name, None) for name in ("estimator", "final_estimator", "regressor")]
    return [inner for inner in [*members, *others] if hasattr(inner, "fit")]


def _takes_weights(model: Any) -> bool:
    return _WEIGHT in inspect.signature(model.fit).parameters


def _takes_keywords(model: Any) -> bool:
    return any(given.kind is given.VAR_KEYWORD for given in inspect.signature(model.fit).parameters.values())


def _unable(model: Any) -> Iterator[Any]:
    """The estimators whose `fit` cannot take weights, among the model and those nested in it."""
    if not _takes_weights(model) and not _takes_keywords(model):
        yield model
    for inner in _inner(model):
        yield from _unable(inner)


def _needs_routing(model: Any) -> bool:
    """Whether some wrapper would take the weights, and then fit a pipeline or a search inside it without them."""
    hidden = _takes_weights(model) and any(_inner(inner) and not _takes_weights(inner) for inner in _inner(model))
    return hidden or any(map(_needs_routing, _inner(model)))


def _weight_keyword(model: Any) -> str | None:
    """The keyword under which its `fit` may take weights when there is no routing; None if there is none."""
    if hasattr(model, "steps"):  # a pipeline hands them to the step that the keyword names
        name, last = model.steps[-1]
        inner = _weight_keyword(last)
        return inner and f"{name}__{inner}"
    if _takes_weights(model):
        return _WEIGHT
    if not _takes_keywords(model):
        return None
    # A search, a vote or a stack passes its keywords on as they are, so all that it wraps must take the same one.
    keywords = {_weight_keyword(inner) for inner in _inner(model)} or {_WEIGHT}
    return keywords.pop() if len(keywords) == 1 else None


def _request_weights(model: Any) -> None:
    """Request `sample_weight` for each nested estimator that has not said whether it wants it, as routing requires."""
    metrics = importlib.import_module("sklearn.metrics")
    settings = model.get_params() if hasattr(model, "get_params") else {}
    for estimator in [model, *(value for value in settings.values() if hasattr(value, "get_metadata_routing"))]:
        # A scorer given by name has had no way to say. Boosting's "loss" is no such name.
        if isinstance(getattr(estimator, "scoring", None), str) and estimator.scoring in metrics.get_scorer_names():
            scorer = metrics.get_scorer(estimator.scoring)
            estimator.set_params(scoring=scorer.set_score_request(sample_weight=True))
        for method in ("fit", "score"):
            request = getattr(estimator, f"set_{method}_request", None)
            if request is not None and _WEIGHT in inspect.signature(request).parameters:
                said = getattr(estimator.get_metadata_routing(), method, None)
                if said is None or said.requests.get(_WEIGHT) is None:
                    request(sample_weight=True)

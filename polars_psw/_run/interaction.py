"""The p-values of joint tests, such as that of an interaction, with the warnings that they may need."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from polars_psw._base.messages import Consequence, Message, Name, Part, Remedy, say
from polars_psw._inference.inference import Inference
from polars_psw._inference.joint_tests import JointTest, all_equal, unmeasured
from polars_psw._numeric.arrays import Floats
from polars_psw._spec.columns import Column

Warn: TypeAlias = Callable[[str, Part], None]  # from a code and a message, a warning about the rows in hand

_MERGE = Remedy("Merge levels.")
_MOST_CONTRASTS = 0.25  # a joint test gets a warning if k − 1 exceeds this share of its degrees of freedom


def interaction(
    variable: str, outcome: Column, levels: Sequence[tuple[Inference, Warn]], overall: Inference | None, warn: Warn
) -> Floats | None:
    """For each value, the p-value of the test that it is the same at all `levels`; None if there are fewer than two."""
    if len(levels) < 2:
        return None
    tested = []
    for (inference, warn_of_level), exact in zip(levels, unmeasured([own for own, _ in levels]), strict=True):
        tested.append(inference.without(exact))
        if exact.any():
            finding = say(
                "the outcome {outcome} does not vary within the groups, as with no events, so the standard error "
                "is 0 and means nothing. ",
                outcome=outcome.mention,
            )
            left_out = Consequence("The subgroup is left out of the test of interaction. ")
            warn_of_level("few_units", Message(finding, left_out, _MERGE))
    subject = Message("The test of interaction with ", Name("column", variable))
    tests = all_equal(tested, overall.units if overall else None)
    return np.array([p_value_of(test, subject, warn) for test in tests])


def p_value_of(test: JointTest | None, subject: Part, warn: Warn) -> float:
    """The p-value of a joint test, with a warning if there is none or it cannot be trusted."""
    if test is None:
        return np.nan
    if np.isnan(test.p):
        finding = say("{subject} {is null}, because the estimates' covariance is singular. ", subject=subject)
        cause = "That happens when there are fewer PSUs or clusters than estimates, or the outcome does not vary. "
        warn("few_units", Message(finding, Consequence(cause), _MERGE))
    elif test.units and test.k - 1 > _MOST_CONTRASTS * test.units:
        size = f" compares {test.k + 1} estimates on only {test.units} degrees of freedom"
        warn("few_units", Message(subject, size, ", so its p-value is too small. ", _MERGE))
    return test.p

"""Refuses the rounds that no honest fit of the study's model needs. It never looks at the data."""

import logging
from collections.abc import Sequence

from fedopt.party.consent import DeclinedError
from fedopt.protocol.messages import Reason
from fedopt.protocol.rows import as_points
from fedopt.study.model import limits
from fedopt.study.terms import Study
from fedopt.support.progress import some_of

log = logging.getLogger("fedopt.party")


def tell_of_gaps(study: Study) -> None:
    """A party should know which of these limits its study switches off."""
    model = study.model
    if model and not model.is_likelihood:
        log.warning(
            "Unless the noise is Gaussian, even an honest fit of this loss can show the "
            "coordinator whole rows that lie near the fit."
        )
    if model and not limits.apply_to(study):
        log.warning(
            "This study is not fitted by Newton's method, so only maxfev limits its rounds."
        )
    elif model and model.ratio and model.without_range:
        log.info(
            "The study gives no range for %s, so this party cannot refuse far points, from which "
            "rows are easiest to read.",
            some_of(model.without_range),
        )


def check_model_round(study: Study, rows: Sequence[bytes], answered: int, noisy: bool) -> None:
    """`answered` counts the study's rounds so far. In a `noisy` run, another party is Gaussian."""
    model = study.model
    if model is None or not limits.apply_to(study):
        return
    # Twice, since a coordinator that resumes may have to start over.
    if answered >= (most := 2 * limits.most_rounds(model)):
        raise _refusal(Reason.POINT_LIMIT, f"more than {most} rounds")
    if len(rows) > (widest := limits.widest_round(model, noisy)):
        raise _refusal(Reason.POINT_LIMIT, f"{len(rows)} points in a round, more than {widest}")
    if limits.reach(model, as_points(rows)).max() > 1:
        far = f"a point that takes the predictor beyond ±{limits.FARTHEST:g} within the ranges"
        raise _refusal(Reason.OUTSIDE_BOX, far)


def _refusal(reason: Reason, what: str) -> DeclinedError:
    return DeclinedError(
        reason,
        f"The coordinator asks for {what}. No fit of this model needs that, and such rounds can "
        "read rows of the table. Ask it why.",
    )

"""What follows from the losses that table parties name, in a study without a model."""

from collections.abc import Sequence

from fedopt.errors import SetupError
from fedopt.protocol.losses import WITHOUT_SIGMA, named_loss
from fedopt.protocol.offers import Offer
from fedopt.study.terms import Kind, Study


def check_losses(study: Study, offers: Sequence[Offer]) -> None:
    parties = {loss.split()[0]: name for name, loss in _named(study, offers).items()}
    if len(parties) > 1 and study.kind == Kind.SUM:
        uses = " and ".join(f"{name!r} uses {loss}" for loss, name in parties.items())
        raise SetupError(
            f"the parties' losses differ: {uses}. Agree on one, best in the study's [model]. A "
            "party that means to differ sets own_loss = true under [objective]."
        )


def why_no_standard_errors(study: Study, offers: Sequence[Offer]) -> str:
    for name, loss in _named(study, offers).items():
        if loss == WITHOUT_SIGMA:
            return (
                f"No standard errors: they need the residuals' spread, and {name!r} gives least "
                "squares no sigma. Use [model], which estimates it, or set sigma at each party."
            )
        if loss in ("huber", "quantile"):
            return f"No standard errors: the {loss} loss of {name!r} is no likelihood."
    return ""


def _named(study: Study, offers: Sequence[Offer]) -> dict[str, str]:
    pairs = zip(study.roster, offers, strict=False)
    return {name: loss for name, offer in pairs if (loss := named_loss(offer.nonce))}

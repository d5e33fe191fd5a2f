"""The designs that `pgest simulate` and `pgest study` know, by name."""

from typing import Any

from pgest.errors import InputError, suggest
from pgest.simulation.designs import (
    bian,
    dropout,
    feedback,
    initiation,
    jaman,
    lok,
    micro_randomized,
    ninomiya,
    time_varying,
)
from pgest.simulation.designs.base import Design

DESIGNS: dict[str, Design[Any]] = {
    "jaman-estimation": jaman.ESTIMATION,
    "jaman-inference": jaman.INFERENCE,
    "feedback": feedback.DESIGN,
    "dropout": dropout.DESIGN,
    "micro-randomized": micro_randomized.DESIGN,
    "bian": bian.DESIGN,
    "lok": lok.DESIGN,
    "time-varying": time_varying.DESIGN,
    "initiation": initiation.DESIGN,
    "ninomiya-gaussian": ninomiya.GAUSSIAN,
    "ninomiya-logit": ninomiya.LOGIT,
}


def find_design(name: str) -> Design[Any]:
    if name not in DESIGNS:
        raise InputError(
            f"There is no design called '{name}'.{suggest(name, DESIGNS)}",
            f"Choose one of: {', '.join(DESIGNS)}.",
        )
    return DESIGNS[name]

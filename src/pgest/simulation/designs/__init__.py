"""The designs that `pgest simulate` and `pgest study` know, by name."""

from typing import Any

from pgest.errors import InputError, suggest
from pgest.simulation.designs import bian, jaman, lok, ninomiya, panels, regime, survival
from pgest.simulation.designs.base import Design

DESIGNS: dict[str, Design[Any]] = {
    "jaman-estimation": jaman.ESTIMATION,
    "jaman-inference": jaman.INFERENCE,
    "feedback": Design(panels.Feedback, panels.feedback),
    "dropout": Design(panels.Dropout, panels.dropout),
    "micro-randomized": Design(panels.MicroRandomized, panels.micro_randomized),
    "bian": bian.DESIGN,
    "stages": regime.DESIGN,
    "lok": lok.DESIGN,
    "time-varying": Design(panels.TimeVarying, panels.time_varying),
    "survival": survival.DESIGN,
    "initiation": Design(panels.Initiation, panels.initiation),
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

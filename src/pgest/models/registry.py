"""The models, by the name that a spec gives. Each is imported only when it is used."""

from importlib import import_module

from pgest.models.base import Model

MODULES = {
    "snmm": "pgest.models.snmm.model",
    "rule": "pgest.models.rule.model",
    "sparse-ipw": "pgest.models.sparse_ipw.model",
    "msm": "pgest.models.msm.model",
    "initiation": "pgest.models.initiation.model",
}


def find_model(name: str) -> Model:
    model: Model = import_module(MODULES[name]).MODEL
    return model

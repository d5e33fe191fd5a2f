"""Each method's intervals in words, for a reader who does not know pgest's names for them."""

from pgest.arrays import Json
from pgest.report.layout import percent
from pgest.results.contents import Results

IGNORE_SELECTION = ("sandwich", "bootstrap")
KINDS = {
    "sandwich": "robust",
    "bootstrap": "bootstrap",
    "upos": "uniform post-selection",
    "simultaneous": "simultaneous",
    "split": "split-sample",
    "onestep-full": "one-step",
    "onestep-lasso": "lasso one-step",
    "onestep-dantzig": "Dantzig one-step",
}
_SOURCES = {
    "sandwich": "come from a robust variance",
    "bootstrap": "come from refitting the model to resamples of the subjects",
    "upos": "hold all at once",
    "simultaneous": "hold all at once",
    "split": "come from subjects who had no part in choosing the modifiers",
}


def intervals_name(inference: Json) -> str:
    """As "95% one-step intervals"."""
    return f"{percent(inference['level'])} {KINDS[inference['method']]} intervals"


def intervals_sentence(results: Results, has_population: bool) -> str:
    """What the leading method's intervals do and do not allow for.

    The population average has the same interval under every method, so it may be an exception.
    """
    method = results.leading_method
    if method is None:
        return "No intervals were computed."
    is_apart = has_population and method in _SOURCES and method != "sandwich"
    which = "Apart from the population average's, the" if is_apart else "The"
    said = f"{which} intervals {_SOURCES.get(method, 'hold one at a time')}"
    if results.inference[method].get("covers_search") is False:
        return f"{said}, and do not allow for the search that found the modifiers' shapes."
    if method == "split" or not results.was_selected:
        return f"{said}."
    if method == "sandwich":
        return f"{said}, and ignore the selection of modifiers, so they may be too narrow."
    if method in IGNORE_SELECTION:
        return f"{said}, and are not sure to hold after the selection of modifiers."
    return f"{said}, and allow for the selection of modifiers."

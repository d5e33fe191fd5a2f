"""The columns that a spec's `labels` and `units` name."""

from pgest.data.files import Source
from pgest.spec.base import Spec


def with_labelled_columns(spec: Spec, source: Source) -> Spec:
    """With each named as the file names it. An outcome such as log(y) may have its own too."""
    if spec.is_control:  # the fit that it repeats has done this
        return spec

    def column(name: str, key: str) -> str:
        is_computed = name == spec.outcome and "(" in name
        return name if is_computed else source.resolve(name, key)

    given = {"labels": spec.labels, "units": spec.units}
    found = {
        key: {column(name, key): text for name, text in texts.items()}
        for key, texts in given.items()
        if texts
    }
    return spec.model_copy(update=found)

"""Every figure that a fit has. Each is drawn only when it is reached."""

from collections.abc import Iterator
from itertools import chain

from matplotlib.figure import Figure

from pgest.errors import InputError, suggest
from pgest.report.figures import effects, forest, learned, path, risks, sensitivity, stages, weights
from pgest.report.figures.canvas import Picture, styled
from pgest.results.contents import Results


def of_effects(results: Results) -> Iterator[Picture]:
    yield from risks.risk_curves(results)
    yield from effects.against_modifiers(results)
    yield from stages.by_stage(results)
    yield from stages.dose_response(results)
    yield from learned.shapes(results.fit)
    yield from forest.forest(results)


def of_checks(results: Results) -> Iterator[Picture]:
    yield from learned.calibration(results)
    yield from sensitivity.contours(results)
    yield from weights.overlap(results)
    yield from weights.balance(results)
    yield from path.lambda_path(results)


def figure_of(results: Results, kind: str) -> Figure:
    kinds = []
    with styled():
        for picture in chain(of_effects(results), of_checks(results)):
            if picture.name == kind:
                return picture.figure
            kinds.append(picture.name)
    raise InputError(
        f"This fit has no figure '{kind}'.{suggest(str(kind), kinds)}",
        f"Its figures are: {', '.join(kinds) or 'none, until infer has been run'}.",
    )

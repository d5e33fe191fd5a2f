"""The learners and the calibration, in sentences and tables."""

from pgest.arrays import Json
from pgest.engine.record import FitRecord
from pgest.report.layout import Part, TextTable, counted, number, p_equals, percent

INTERVAL = ("estimate", "std_error", "lower", "upper")


def learner_parts(fit: FitRecord) -> list[Part]:
    if not fit.learners:
        return []
    rows = [
        [one["model"], one["learner"], _gain(one["gain"]), "yes" if one["used"] else "no"]
        for one in fit.learners
    ]
    header = ["model", "learner", "gain", "used"]
    parts: list[Part] = [TextTable("Learners, out of fold", header, rows, (0, 1, 3))]
    parts.append(
        "The gain is the share of the linear model's deviance that the learner removes. Its column "
        "is used if it predicts well beside the linear terms, which one with no gain alone can do."
    )
    shares = [
        [one["model"], kind, *(f"{share:.3f}" for share in own)]
        for one in fit.learners
        for kind, own in one.get("calibration", {}).items()
    ]
    if shares:
        header = ["model", "share", "lowest", "2nd", "3rd", "4th", "highest"]
        parts.append(
            TextTable("Probabilities by fifth of the rows, out of fold", header, shares, (0, 1))
        )
    return parts


def _gain(share: float | None) -> str:
    return "" if share is None else f"{round(share, 3) + 0.0:.1%}"


def calibration_parts(found: Json) -> list[Part]:
    several = len(found["tests"]) > 1
    rows = [
        [f"{row['quarter']}, {row['comparison']}" if several else str(row["quarter"])]
        + [number(row[key]) for key in ("predicted", *INTERVAL)]
        for row in found["rows"]
    ]
    title = f"The effect by quarter of predicted benefit, with {percent(found['level'])} intervals"
    header = ["quarter", "predicted", "observed", "SE", "lower", "upper"]
    lines = [
        f"{counted(found['n_tested'], 'subject')} were predicted by fits that had not seen them. "
        f"Quarter 4 has the most predicted benefit. Effects are {found['scale']}s in "
        f"{found['outcome']}, and lean to those whose treatment is most uncertain.",
        ranking_sentence(found),
    ]
    for test in (test for test in found["tests"] if test["slope"]["lower"] is not None):
        slope, which = test["slope"], f" for {test['comparison']}" if several else ""
        value, lower, upper = (number(slope[key], 3) for key in ("estimate", "lower", "upper"))
        lines.append(
            f"The slope of the observed effect on the predicted{which} is {value} ({lower} to "
            f"{upper}), where 1 is ideal."
        )
    parts: list[Part] = [TextTable(title, header, rows), "\n".join(lines)]
    if found["gains"]:
        rows = [
            [one["over"], f"{one['share_given']:.0%}", *(number(one[key]) for key in INTERVAL)]
            for one in found["gains"]
        ]
        change = "rise" if found["goal"] == "maximize" else "fall"
        title = f"The {change} in mean {found['outcome']} from treating by the prediction"
        header = ["against giving all", "who get it", "gain", "SE", "lower", "upper"]
        parts.append(TextTable(title, header, rows))
    return parts


def ranking_sentence(found: Json) -> str:
    if all(test["statistic"] is None for test in found["tests"]):
        return (
            "The fits to parts of the subjects predict about the same effect for all, so there is "
            "no ranking to test, and the quarters are random."
        )
    verdict = "bear out" if found["p_value"] < 1 - found["level"] else "do not bear out"
    return (
        f"Subjects that were held out {verdict} the ranking by predicted benefit "
        f"(one-sided {p_equals(found['p_value'])})."
    )

"""The text of a starter spec."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from pgest.data.carry import is_first_row_only
from pgest.data.column import FLAGS
from pgest.data.files.wide_names import wide_lines
from pgest.data.ids import names_an_id
from pgest.data.meanings import says_treated, treated_of
from pgest.data.order import starts_of
from pgest.spec.sections import DataFile
from pgest.spec.yaml_text import quoted
from pgest.starter.guess import MANY_SUBJECTS, Columns, determines, is_named
from pgest.starter.survey import MOST_LEVELS, Survey
from pgest.starter.survival import ends_follow_up, survival_roles, time_keys
from pgest.terms.syntax import Node, show

OPTIONS = {
    "modifiers": "[...]                 # the candidates; by default, the covariates",
    "propensity": "{covariates: [...]}  # by default, the covariates; or {value: 0.5} in a trial",
    "missing": "impute                  # or drop; by default, a missing value is an error",
    "correlation": "exchangeable        # or independence (the default), ar1, unstructured",
    "lags": "2                          # also the effects one and two visits later",
    "discover": "true                   # search for thresholds, bends and products",
    "family": "survival                 # with model: msm, for the time to an event",
    "model": "snmm                      # or rule, regime, sparse-ipw, msm, initiation",
}
SURVIVAL = {
    "model": "msm",
    "family": "survival  # follow-up seems to end when the outcome is 1",
    "effect_of": "current  # for the hazard ratio of being on treatment",
}
SUBJECTS_PER_CANDIDATE, SUBJECTS_TO_LEARN = 10, 200
WITHOUT = {"id": "each row is a subject", "time": "a subject's rows are in file order"}
_BOOKKEEPING = r"redcap_.*|.*_complete|.*_timestamp|studyid|paramcd|param|unnamed: [0-9]+|index"
_FROM_OUTCOME = r"p?chg|avalc|r2base"


def spec_text(
    file: DataFile, columns: Columns, roles: Mapping[str, str], given: Collection[str]
) -> str:
    """`given` are the roles that were not guessed."""
    as_survival = survival_roles(columns, roles)
    roles = as_survival or roles
    others = {name: column for name, column in columns.items() if name not in roles.values()}
    faults = {name: _fault(name, column, columns, roles) for name, column in others.items()}
    used = [*roles.values(), *(name for name in others if not faults[name])]
    keys = _further_keys(columns, roles, used)
    if as_survival:
        keys |= SURVIVAL
        if columns[roles["outcome"]].missing.any() and "censored" not in roles:
            terms = ", ".join(quoted(name) for name in used if name not in roles.values())
            keys["censoring"] = f"{{covariates: [{terms}]}}  # an empty outcome is dropout"
    advice = _recommended(columns, roles, used, is_default_model="model" not in keys)
    lines = [
        "# A starter spec. Columns were guessed from their names and values: check each line.",
        *_data_lines(file, {name: columns[name].no_answer for name in used}),
        _role_line("id", roles, "id" not in given),
        f"time: {{{time_keys(columns, roles)}}}  # a guess"
        if "stop" in roles
        else _role_line("time", roles, "time" not in given),
        _treatment_line(roles, columns, "treatment" not in given),
        _role_line("outcome", roles, "outcome" not in given),
        *(f"{key}: {value}" for key, value in keys.items()),
        "",
        "# Keep only what is known before each row's treatment. lag(x) is the visit before.",
        "covariates:" if not all(faults.values()) else "covariates: []",
        *(_term_line(name, column, faults[name]) for name, column in others.items()),
        "",
        *(["# Recommended for a study of this size.", *advice, ""] if advice else []),
        *(f"# {key}: {value}" for key, value in OPTIONS.items() if key not in keys),
    ]
    return "\n".join(lines) + "\n"


def _recommended(
    columns: Columns, roles: Mapping[str, str], used: list[str], is_default_model: bool
) -> list[str]:
    """The settings that do best in the studies, where there are enough subjects for them."""
    first = next(iter(columns.values()))
    n = columns[roles["id"]].distinct if "id" in roles else len(first.codes)
    terms = (columns[name] for name in used if name not in roles.values())
    width = sum(
        max(len(one.levels) - 1, 1) if one.is_labelled or one.numbers is None else 1
        for one in terms
    )
    lines = []
    if is_default_model and width and n >= SUBJECTS_PER_CANDIDATE * width:
        lines.append("criterion: wald  # selects best; remove it for a model but snmm or regime")
    if width and n >= SUBJECTS_TO_LEARN:
        lines.append("learners: flexible  # allows for confounding that is not a straight line")
    return lines


def _data_lines(file: DataFile, no_answer: Mapping[str, tuple[str, ...]]) -> list[str]:
    lines = [
        f"{key}: {quoted(value)}" for key in ("sheet", "member") if (value := getattr(file, key))
    ]
    if file.skip_rows:
        lines.append(f"skip_rows: {file.skip_rows}  # of labels or units, under the names")
    if file.wide:
        lines.append(wide_lines({name: str(pattern) for name, pattern in file.wide.items()}))
    if marks := [f"{quoted(name)}: [{', '.join(own)}]" for name, own in no_answer.items() if own]:
        lines.append(f"na_values: {{{', '.join(marks)}}}  # the file labels these as no answer")
    if not lines:
        return [f"data: {quoted(file.path)}"]
    return ["data:", *(f"  {line}" for line in (f"path: {quoted(file.path)}", *lines))]


def _role_line(role: str, roles: Mapping[str, str], guessed: bool) -> str:
    if role == "outcome" and "censored" in roles:
        return f"outcome: I({roles['censored']} == 0)  # the event"
    if role in roles:
        return f"{role}: {quoted(roles[role])}{'  # a guess' * guessed}"
    if role in WITHOUT:
        return f"# {role}: ...  # without it, {WITHOUT[role]}"
    return f"{role}:  # name it and take it out of covariates, or run init again with --{role}"


def _treatment_line(roles: Mapping[str, str], columns: Columns, guessed: bool) -> str:
    levels = columns[roles["treatment"]].levels if "treatment" in roles else {}
    codes, names = list(levels), list(levels.values())
    if len(levels) > 2 and "id" in roles and "time" in roles:
        first = next((name for name in names if says_treated(name) is False), names[0])
        start = f"treatment: {{column: {quoted(roles['treatment'])}, reference: {quoted(first)}}}"
        return f"{start}  # a guess; for a dose, write type: dose in place of reference"
    if len(levels) != 2:
        return _role_line("treatment", roles, guessed)
    flags, said = [FLAGS.get(code.lower()) for code in codes], treated_of(names)
    if set(flags) == {0, 1} and said in (None, flags.index(1)):
        return _role_line("treatment", roles, guessed)
    start = f"treatment: {{column: {quoted(roles['treatment'])}, treated: "
    if said is None:  # a wrong guess would flip every sign
        return f"{start}null}}  # set treated to {' or '.join(map(quoted, names))}"
    return f"{start}{quoted(names[said])}}}  # as its label says"


def _further_keys(columns: Columns, roles: Mapping[str, str], used: list[str]) -> dict[str, str]:
    keys = {}
    if "availability" in roles:
        keys["availability"] = f"{quoted(roles['availability'])}  # nobody is treated where it is 0"
    if "propensity" in roles:
        keys["propensity"] = f"{{column: {quoted(roles['propensity'])}}}  # a guess"
    is_panel = "id" in roles and "time" in roles
    if "treatment" in roles and len(columns[roles["treatment"]].levels) > 2 and not is_panel:
        keys["model"] = "sparse-ipw  # the model for more than two arms, with one row each"
    if "id" not in roles:
        return keys
    subjects = columns[roles["id"]].codes
    order = np.argsort(subjects, kind="stable")
    starts = starts_of(subjects[order])
    once = []
    for name in (name for name in used if name != roles.get("outcome")):
        # The rows may be in any order, so the one that has the value is put first.
        missing = columns[name].missing[np.lexsort((columns[name].missing, subjects))]
        once += [name] * is_first_row_only(missing, starts)
    if once:
        keys["carry_forward"] = f"[{', '.join(map(quoted, once))}]  # given once for each subject"
    if "time" in roles:
        visits = columns[roles["time"]].codes
        for role in ("treatment", "outcome"):
            if (
                role in roles
                and roles[role] not in once
                and _lacks_a_visit(columns[roles[role]], visits)
            ):
                keys["missing"] = f"drop  # some visit has no {role}"
        if "outcome" in roles and _has_one_outcome_each(
            columns[roles["outcome"]], subjects, visits
        ):
            keys.pop("missing", None)
            keys["outcome_at"] = "last  # only the last visit has an outcome"
    return keys


def _has_one_outcome_each(outcome: Survey, subjects: np.ndarray, visits: np.ndarray) -> bool:
    """And all at one visit, which is not the file's first."""
    seen = ~outcome.missing
    if not seen.any() or np.ptp(visits[seen]) or visits[seen][0] == visits[0]:
        return False
    return bool(np.bincount(subjects[seen] + 1).max() == 1)


def _lacks_a_visit(column: Survey, visits: np.ndarray) -> bool:
    rows, seen = (np.bincount(visits + 1, weights) for weights in (None, 1.0 * ~column.missing))
    return bool(((rows >= MANY_SUBJECTS) & (seen == 0)).any())


def _fault(name: str, column: Survey, columns: Columns, roles: Mapping[str, str]) -> str:
    """Why the column should not be a covariate, if it should not."""
    if column.kind == "unread":
        return " ".join(column.fault.split())
    if column.distinct < 2:
        return "constant" if column.distinct else "empty"
    if re.fullmatch(_BOOKKEEPING, name, re.IGNORECASE):
        return "a record of the export, not of the subject"
    if (
        re.fullmatch(_FROM_OUTCOME, name, re.IGNORECASE)
        and roles.get("outcome", "").lower() == "aval"
    ):
        return "computed from the outcome"
    for role in ("treatment", "id", "time"):
        if role in roles and determines(columns[roles[role]], column):
            is_copy = column.is_whole and column.distinct == columns[roles[role]].distinct
            if role == "treatment" or is_copy:
                return f"the same as the {role}"
    if ends_follow_up(column, columns, roles):
        return "1 only where follow-up ends; for dropout, leave the outcome empty and set censoring"
    if "treatment" in roles and is_named("treatment", name):
        return "looks like another record of the treatment"
    if names_an_id(name) or _numbers_rows(column):
        is_few = column.distinct <= MOST_LEVELS
        return f"an id; for groups, write {_category(name)}" if is_few else "an id"
    return column.fault


def _numbers_rows(column: Survey) -> bool:
    if column.numbers is None or column.distinct < len(column.codes):
        return False
    return column.is_whole and bool(np.ptp(column.numbers) == column.distinct - 1)


def _term_line(name: str, column: Survey, fault: str) -> str:
    has_two_names = len(column.levels) == 2 and all(a != b for a, b in column.levels.items())
    is_labelled = column.is_labelled or (column.kind == "numbers" and has_two_names)
    kind = "labelled codes" if is_labelled else column.kind
    about = fault or f"{kind}, {column.distinct:,} values"
    if column.missing.any() and not fault:
        about += f", {column.missing.sum():,} missing"
    term = _category(name) if is_labelled and not fault else name
    return f"  {'# ' * bool(fault)}- {quoted(term)}  # {about}"


def _category(name: str) -> str:
    return f"C({show(Node('column', name))})"

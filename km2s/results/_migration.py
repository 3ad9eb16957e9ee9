"""From formats 1 to 3 into format 4. They kept titles and headers, so here alone text is parsed.

A result without a rule keeps the limits of `Wald`, and its notes become plain caveats.
"""

import re
from typing import Any, TypeAlias

from attrs import evolve

from km2s.core import Caveat, Term
from km2s.inference import Inverted, Limits, Ruled, Scale, Wald
from km2s.results._description import Comparison, Description, Design
from km2s.results._header import Source
from km2s.results._result import AnyResult

Stored: TypeAlias = dict[str, Any]  # A value's fields, of all types, by their stored names.

_FOOTNOTES = {
    "changes-in-changes, for the treated": "The control arm is the counterfactual, with the counts "
    "of the three other cells.",
    "start during the spell, for everyone at time 0": "Every row is in both arms, until it departs "
    "from one.",
}
_FOOTNOTES["difference-in-differences, for the treated"] = next(iter(_FOOTNOTES.values()))
_NOUNS = {
    "CDF": "risk",
    "Gini": "Gini coefficient",
    "(quantile at 0.75) - (quantile at 0.25)": "interquartile range",
}
_KINDS = {
    "ratio": "ratio",
    "hazard ratio": "hazard ratio",
    "subdistribution hazard ratio": "hazard ratio",
}
_COMPOUND = r"cumulative incidence|survival|quantile|mean|restricted mean.*|variance|Lorenz curve"


def migrated(kind: str, old: Stored) -> Stored:
    """The fields of a value of this kind, as format 4 has them."""
    if kind == "caveat":
        return old | {"lead": "Where" if " = " in "".join(old["where"][:1]) else "For"}
    if kind == "results":
        return old | {"of_arms": old["key"] == "arm" and not old.get("by")}
    if kind == "inverted":
        own = {"scale": Scale.open(len(old["estimate"])), "ruled": old.get("confidence")}
        return old | own | {"confidence": None}
    if kind == "bounds":
        return old | {side: _at_odds(old[side], old["odds"]) for side in ("lower", "upper")}
    if kind != "result":
        return old
    return {
        name: old.get(name) for name in ("name", "values", "index", "facts", "kept", "firsts")
    } | {
        "description": _description(old),
        "limits": _limits(old),
        "caveats": old.get("caveats") or tuple(map(_caveat, old.get("notes", ()))),
        "arms": old.get("arms") or (),
        "timeline": old.get("course"),
    }


def _at_odds(bound: AnyResult, odds: float | None) -> AnyResult:
    return evolve(bound, description=evolve(bound.description, odds=odds))


def _limits(old: Stored) -> Limits:
    shared: Stored = {
        "scale": old.get("scale") or Scale.open(len(old["values"])),
        "run": old.get("run"),
    }
    uncertainty = old["uncertainty"]
    if isinstance(uncertainty, Inverted):
        return evolve(uncertainty, **shared)
    if old.get("confidence"):
        return Ruled(uncertainty=uncertainty, confidence=old["confidence"], **shared)
    return Wald(uncertainty=uncertainty, **shared) if uncertainty else Limits(**shared)


def _caveat(note: str) -> Caveat:
    placed = re.fullmatch(r"Where (.*? = .*?): (.*)", note, re.DOTALL)
    return Caveat(placed[2], where=(placed[1],)) if placed else Caveat(note)


def _description(old: Stored) -> Description:
    header, name = dict(old["about"]), old["name"]
    setup, *options = header.get("Setup", "").split("; ")
    description = Description(
        term=Term(old["quantity"]),
        kind=old.get("kind", ""),
        counts=tuple(arm[1:] for arm in old.get("counts", ())),
        null=old.get("null"),
        code=old.get("code", int(name != "control")),
        between=name if old.get("contrast") == name and old.get("null") == 0 else "",
        axis=old["axis"],
        style=old["style"],
        design=_design(setup, tuple(options)) if setup else None,
        figures=tuple(fact for fact in old["facts"].items() if fact[0].capitalize() in header),
        source=_source(old),
        method=header.get("Inference", "none"),
        remarks=tuple(line for line in old["about"] if line[0] in ("Band", "Missing")),
    )
    return (
        _of_a_setup(description, old)
        if setup and description.between != old["quantity"]
        else description
    )


def _design(name: str, options: tuple[str, ...]) -> Design:
    footnote = _FOOTNOTES.get(name, "")
    return Design(name, options, footnote, counterfactual="counterfactual" in footnote)


def _of_a_setup(about: Description, old: Stored) -> Description:
    """The same, with what the title tells of an effect, an arm, or a gap between two effects."""
    quantity, title = old["quantity"].removesuffix(f", {about.between}"), old["title"]
    if title == f"{quantity}, {old['name']} arm":
        return evolve(about, term=_term(quantity), arms=(old["name"],))
    label = old.get("functional") or re.sub(r"^difference in |^.*? of ", "", quantity)
    if quantity == f"difference in {label}":
        comparison, joint = Comparison("difference", "difference"), " minus "
    else:
        contrast = re.sub(rf"^difference in | of {re.escape(label)}$| to \S+$", "", quantity)
        comparison, joint = Comparison(contrast, _KINDS.get(contrast, "")), " to "
    about = evolve(about, term=_term(label), comparison=comparison)
    start = r"(?:(Lower|Upper) bound\. )?(?:(.*?): )??"
    pattern = rf"{start}(?i:{re.escape(quantity)}), (.*?)(?:, where (.*))?"
    found = re.fullmatch(pattern, title, re.DOTALL)
    if about.between or not found:
        return about
    bound, acronym, order, subgroup = found.groups("")
    arms = [arm.name for arm in old.get("arms") or ()] or [arm[0] for arm in old.get("counts", ())]
    return evolve(
        about,
        comparison=evolve(comparison, acronym=acronym),
        arms=tuple(arms or order.split(joint, 1)),
        subgroup=subgroup,
        bound=bound,
    )


def _term(label: str) -> Term:
    found = re.fullmatch(
        r"(?:Restrict\(([^()]*)\)(?: >> |$))?(.*?)(?: at (-?\d[\d.e+-]*))?", label, re.DOTALL
    )
    assert found  # Every part of it may be missing.
    horizon, noun, point = found.groups()
    return Term(
        label,
        _NOUNS.get(noun, noun),
        point=float(point) if point else None,
        preposition="to" if noun.startswith("restricted mean") else "at",
        restricted=float(horizon) if horizon else None,
        at_half="median" if noun == "quantile" else "",
        compounds=noun in _NOUNS or bool(re.fullmatch(_COMPOUND, noun)),
    )


def _source(old: Stored) -> Source:
    header = dict(old["about"])
    columns = header.get("Columns", "").replace("; sampling weights: ", "; weights: ")
    roles = dict(re.findall(r"; ([^;:]+): (.*?)(?=; [^;:]+: |$)", columns))
    event = re.match(r"(.*?) \((.*?) = ended", roles.get("event", ""))
    column, outcome = event.groups() if event else ("", "")
    if column == "as passed":
        outcome = f"{old['time']}, event {outcome}"
    elif re.fullmatch(r"[\d., -]+|(?i:yes|true)", outcome):
        outcome = f"{column} = {outcome}"
    return Source(
        frame=old["frame"],
        time=old["time"],
        roles=roles,
        outcome=outcome,
        size=header.get("Sample", "").removesuffix(f"; time: {old['time']}"),
        cells=tuple(text for key, text in old["about"] if not key),
        censoring=header.get("Censoring", ""),
        covariates=header.get("Covariates", ""),
    )

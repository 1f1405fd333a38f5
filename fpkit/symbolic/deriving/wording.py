"""The sentences of a derivation."""

from typing import NamedTuple

from sympy.core.function import AppliedUndef

from fpkit.solver.result import Plan
from fpkit.symbolic.deriving.nodes import Node, SymbolFamily, meaning_of, nodes_in
from fpkit.symbolic.deriving.terms import TermKind
from fpkit.symbolic.statements import Statement, quoted

#: The sections on single terms, each with the purposes of the symbols that it defines.
TRANSFORMS = {
    "Lagrangian dual transform": ("dual", "total"),
    "Quadratic transform": ("below", "total"),
    "Terms that are made small": ("above",),
}

_RULES = {
    "square": "A square lies above its tangent, and a ring marks the point of tangency.",
    "Fisher": "A Fisher matrix lies above its tangent in the semidefinite order.",
    "function": "A function that curves the wrong way is replaced by its tangent.",
}


class Course(NamedTuple):
    """What decides the algorithm's words."""

    step: str
    plan: Plan | None
    implicit: list[str]  # the variables without a formula for their step
    multipliers: list[SymbolFamily]
    blocks: int


def _name(symbol: Node) -> str:
    return quoted(symbol.detail.family.name)


def _side(sense: int) -> str:
    return "below" if sense > 0 else "above"


def conventions(has_slices: bool) -> str:
    return "As in Python, a slice leaves its end out." * has_slices


def dual(sense: int) -> str:
    return (
        f"The ratios have left the logarithms. This lies {_side(sense)} the objective, and touches "
        "it after the algorithm's updates."
    )


def on_terms(purpose: str, kinds: list[TermKind]) -> str:
    def pairs(side: str) -> str:
        names = ((x.families[purpose].name, x.families["value"].name) for x in kinds)
        return ", and ".join(f"{quoted(bound)} lies {side} {quoted(term)}" for bound, term in names)

    if purpose == "dual":
        return f"The ratios have left the logarithms: {pairs('below')}."
    if purpose == "below":
        return f"Numerators and denominators have come apart: {pairs('below')}."
    return f"Wherever the new denominators are positive, {pairs('above')}."


def bound(symbol: Node, objective: Node, sense: int, has_constraints: bool, rules: set[str]) -> str:
    sentences = [_RULES[rule] for rule in _RULES if rule in rules]
    if symbol is not objective:
        is_local = _has_domain(symbol) or "quotient" in rules
        where = " where it is defined and its denominators are positive" * is_local
        sentences.append(
            f"{_name(symbol)} lies {_side(sense)} {_name(objective)}{where}, and the algorithm's "
            "updates make the two touch."
        )
    if has_constraints:
        sentences.append("A point that meets these constraints meets the problem's own.")
    return " ".join(sentences)


def _has_domain(node: Node) -> bool:
    for part in nodes_in([meaning_of(node)]):
        if part.variables and part.op in ("power", "inverse", "ratio", "log", "log_det"):
            return True
        if part.role == "defined" and _has_domain(part):
            return True
    return False


def dinkelbach(symbol: Node, sense: int) -> str:
    return (
        f"{_name(symbol)} is no bound. But it is zero after the algorithm's updates, and where "
        f"it is {'positive' if sense > 0 else 'negative'} the objective is better than it was then."
    )


def weights(symbol: Node, sense: int, has_constraints: bool) -> str:
    climbed = "the objective" if sense > 0 else "the objective's negative"
    return (
        f"All that the outer functions{' and the constraints' * has_constraints} do to a step is "
        f"to weight the parts. Where the bounds touch, {_name(symbol)} has the gradient of "
        f"{'the Lagrangian of ' * has_constraints}{climbed}."
    )


def in_the_variables(
    symbol: Node, is_whole: bool, blocks: list[list[str]], implicit: list[str]
) -> str:
    if is_whole:
        return "The algorithm gives the coefficients, and the constant holds no variable."
    words = f"The step takes the slope of {_name(symbol)} and the curvature of its concave squares."
    if len(blocks) > 1:
        listed = "; ".join(quoted(*block) for block in blocks)
        words = (
            f"Variables are multiplied together, and so fall into blocks: {listed}. {words[:-1]}, "
            "in each block with the others held."
        )
    if implicit:
        words += (
            f" In {quoted(*implicit)} these have no short formula, and are worked out as numbers."
        )
    return words


def steps(
    course: Course,
    auxiliaries: list[Statement],
    weights: list[Statement],
    collected: list[Statement],
    moves: list[Statement],
) -> list[tuple[str, list[Statement]]]:
    """The words and the updates of each numbered step."""
    found = [("Update the auxiliary variables in turn, so that the bounds touch.", auxiliaries)]
    found *= bool(auxiliaries)
    if course.step == "conic":
        is_convex = course.plan is not None and not course.plan.transforms
        bounded = ", with a bound in place of each part that curves the wrong way" * (not is_convex)
        return [*found, (f"Let CVXPY solve the problem{bounded}.", [])]
    if weights or course.multipliers:
        found.append((_weighting(course), weights))
    if collected:
        found.append(("Collect the bound's coefficients.", collected))
    is_projected = any(isinstance(move.args[2], AppliedUndef) for move in moves)
    return [*found, (_moving(course, is_projected), moves)]


def _weighting(course: Course) -> str:
    words = "Give each part its weight, which is the outer function's slope in it"
    if not course.multipliers:
        return words + "."
    source = (
        "a small dual problem"
        if course.step == "weighted"
        else "how far the constraints are from holding"
    )
    names = quoted(*(family.name for family in course.multipliers))
    if any(family.name.startswith("ν") for family in course.multipliers):
        words += " plus the constraints' multipliers"
    return f"{words}. Take {names} from {source}."


def _moving(course: Course, is_projected: bool) -> str:
    if course.step == "projected":
        words = "Maximise the nonhomogeneous bound, by a gradient step and a projection."
    elif course.step == "weighted":
        words = (
            "Take the weighted bound's closed-form step as the direction. Correct it by "
            "limited-memory BFGS, and search along it on the true objective."
        )
        words += " All blocks move jointly." * (course.blocks > 1)
    else:
        words = "Maximise the bound over the constraints, by one factorisation."
    words += " `𝒫` projects onto the feasible set." * is_projected
    if course.implicit and course.step != "projected":
        words += f" In {quoted(*course.implicit)} the step inverts the curvature plus a shift."
    return words


def flat(symbol: Node, is_used: bool) -> str:
    words = f"{_name(symbol)} is a looser bound, whose maximiser needs no inverse."
    return words + " The nonhomogeneous and the fast algorithm climb it." * (not is_used)


def closing(course: Course, steps: int) -> str:
    if course.plan is None:
        return "The solver chooses its step once the parameters have values, and may take another."
    if steps == 1 and course.step == "conic":
        return ""
    words = "Start from a feasible point, and repeat until the objective no longer improves."
    if course.step != "weighted" and course.plan.acceleration not in ("", "none"):
        words += f" The solver accelerates this by {course.plan.acceleration}."
    return words

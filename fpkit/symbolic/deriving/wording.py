"""The sentences of a derivation."""

from fpkit.solver.result import Plan
from fpkit.symbolic.deriving.nodes import Node, meaning_of, nodes_in
from fpkit.symbolic.deriving.terms import TermKind
from fpkit.symbolic.statements import quoted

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
    "curvature": "A function whose curvature is bounded lies between two parabolas.",
    "product": "A product u v is the ratio of u to 1/v, and gets the quadratic transform.",
    "polarisation": "A product of two changes is bounded by the square of their sum or difference.",
}

COLLECTED = "The algorithm gives the coefficients, and the constant holds no variable."
START = "Once, before the first iteration:"
EXTRAPOLATE = "Go beyond the last move."
COLLECT = "Collect the bound's coefficients."
EXACT = "Maximise the bound. If a matrix is singular, take the shortest solution."
GRADIENT = "Maximise the nonhomogeneous bound, by a gradient step."
PROJECT = "Project onto the feasible set."
FLAT = "Maximise the nonhomogeneous bound over the feasible set."
CONVEX = "Solve this convex subproblem, with all other symbols held."
LOCAL = (
    "This subproblem is not convex. Any feasible point that improves it will do, so search "
    "locally from the present one, with all other symbols held."
)

DISCRETE = (
    "There is no MM algorithm, since no bound leads from one discrete choice to another. The "
    "solver relaxes the choices, rounds them, and searches among their neighbours."
)
NO_FORMULA = "There is no MM algorithm to print, since a constraint has no formula here."
NO_BOUND = "There is no MM algorithm to print: the problem is not convex, and no transform applies."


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


def flat(symbol: Node, is_used: bool) -> str:
    words = f"{_name(symbol)} is a looser bound, whose maximiser needs no inverse."
    return words + " The nonhomogeneous and the fast algorithm climb it." * (not is_used)


def auxiliaries(are_carried: bool) -> str:
    if are_carried:
        return (
            "Update the auxiliary variables in turn. A gradient step takes the place of each large "
            "inverse, so the bound holds but need not touch."
        )
    return "Update the auxiliary variables in turn, so that the bounds touch."


def again(step: int) -> str:
    return f"Take step {step} again."


def closing(first: int, extrapolates: bool) -> str:
    words = (
        f"Start from a feasible point, and repeat from step {first} until the objective settles."
    )
    return words + " After an extrapolation it may be worse than before." * extrapolates


def added(algorithm: str, plan: Plan | None) -> str:
    """What the default algorithm does beyond the page."""
    if plan is None:
        return "The solver chooses its step once the parameters have values, and may take another."
    if algorithm != "auto":
        return "The default algorithm, auto, adds restarted extrapolation and quasi-Newton steps."
    words = "adds restarted extrapolation and quasi-Newton steps"
    if plan.step in ("weighted", "multipliers"):
        words = (
            "gives each term a dual weight in place of a subproblem, and takes quasi-Newton steps"
        )
    elif plan.step == "conic":
        words = "adds scaling and extrapolation"
    changes = f", after the changes {', '.join(plan.changes)}" * bool(plan.changes)
    return f"The default algorithm, auto, {words}{changes}."

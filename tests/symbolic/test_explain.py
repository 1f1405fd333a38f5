"""How a derivation reads."""

import re
import shutil
import subprocess
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
import sympy as sp

import fpkit as fp
from fpkit.symbolic.translating.bindings import owner, walk
from tests.support import gaussian, sinrs
from tests.symbolic import problems
from tests.symbolic.problems import OTHERS, SUMS, WEIGHTED


@pytest.mark.parametrize(
    ("build", "lines"),
    [
        (problems.broadcast, ["f = Σ_k ω_k R_k", "B_k = 0.1 I + Σ_{j≠k} H_k W_j W_jᴴ H_kᴴ"]),
        (problems.pairs, ["A_k = H_{kk} V_k", "Σ_{j≠k} H_{kj} V_j V_jᴴ H_{kj}ᴴ"]),
        (problems.successive, ["b_k = 1 + Σ_{j<k} |h_k W_j|²", "Σ_{j≥k}"]),
        (problems.neighbours, ["Σ_{j∈𝒦_k} H_{kj}", "{1, 3}, {0}, {0, 1, 3}, {1}"]),
        (problems.cells, ["A_{ℓk} = H_{ℓkℓ} W_{ℓk}", "Σ_{i≠ℓ} H_{ℓki} W_i W_iᴴ H_{ℓki}ᴴ"]),
        (problems.sensing, ["Γ_{ℓk} ← A_{ℓk}ᴴ B_{ℓk}⁻¹ A_{ℓk}", "(L_ℓ + η_ℓ I)⁻¹ Λ_{ℓk}"]),
        (problems.powers, ["Σ_{j≠k} g_{kj} p_j", "p_k ← (Λ_k / L_k)² p_k ← min(1, p_k)"]),
        (problems.efficiency, ["f_q = 2 ỹ √N̲ − ỹ² D", "N̲ = Σ_k q_k", "W ← arg max f_q subject to"]),
        (problems.max_min, ["f = min_k s_k", "f_q = min_k q_k", "this convex subproblem"]),
        (problems.surface, ["Take step 1 again", "theta_ℓ ← κ_ℓ theta_ℓ"]),
        (problems.cramer_rao, ["f_q = tr(J̲⁻¹)", "W ← arg min f_q"]),
    ],
)
def test_the_indices_are_those_of_a_paper(rng, build, lines):
    text = " ".join(str(fp.explain(build(rng))).split())
    assert [line for line in lines if line not in text] == []


@pytest.mark.parametrize("build", SUMS + WEIGHTED + OTHERS)
def test_every_symbol_is_defined_once_and_the_algorithm_comes_last(rng, build):
    derivation = fp.explain(build(rng))
    *others, algorithm = derivation.sections
    lines = [line for section in others for line in section.formulas]
    heads = [x.args[1:4:2] for x in lines if x.name in ("=", "←", "maximise", "minimise")]
    assert max(Counter(heads).values()) == 1
    lines += [x for step in algorithm.formulas if step.name != "again" for x in step.args[3:]]
    defined = {
        str(owner(x.args[1])) for x in lines if x.name in (":", "=", "←", "maximise", "minimise")
    }
    used = {x for x in walk(lines) if isinstance(x, sp.Indexed | sp.MatrixSymbol)}
    assert {str(owner(x)) for x in used if not isinstance(owner(x).args[0], sp.Dummy)} <= defined
    assert [step.args[1] for step in algorithm.formulas] == [*range(1, len(algorithm.formulas) + 1)]
    assert not re.search(r"(?<![.\d])0 \+|· -1|\+ [-−]|affine|gram|Dummy", str(derivation))


def test_weights_outside_a_bracket_still_make_a_plain_sum(rng):
    W = [problems.beams(2, 3, name=f"W{cell}") for cell in range(3)]
    rates = fp.rates(cp.hstack([gaussian(rng, 9, 2) @ w for w in W]))
    text = str(fp.explain(problems.maximise(cp.sum(rates) / 9, *W)))
    assert "f = (Σ_{ℓ,k} R_{ℓk}) / 9" in text
    assert all(part in text for part in ("f_r =", "f_n =", "Σ_{j≠k}", "Σ_{i≠ℓ}"))


def test_two_users_interfere_with_each_other():
    H = [cp.Parameter((2, 3), name=f"H_{k}") for k in (1, 2)]
    V = [cp.Variable((3, 2), name=f"V_{k}") for k in (1, 2)]
    total = sum(fp.rate(H[k] @ V[k], np.eye(2) + fp.gram(H[k] @ V[1 - k])) for k in (0, 1))
    text = str(fp.explain(problems.maximise(total, *V)))
    assert "B_k = I + Σ_{j≠k} H_k V_j V_jᵀ H_kᵀ" in text
    assert "k: runs from 1 to 2" in text
    assert "once the parameters have values" in text


def test_symbols_keep_the_names_that_they_had_in_sympy(rng):
    gain, power, k, j = sp.IndexedBase("gain"), sp.IndexedBase("x"), *sp.symbols("k j")
    noise, limit = sp.symbols("N_0 x_max")
    others = sp.Sum((1 - sp.KroneckerDelta(j, k)) * gain[k, j] * power[j], (j, 0, 2))
    rates = sp.Sum(sp.log(1 + gain[k, k] * power[k] / (noise + others)), (k, 0, 2))
    values = {
        gain: rng.uniform(size=(3, 3)),
        power: cp.Variable(3, nonneg=True),
        noise: 1,
        limit: 2,
    }
    objective, budget = fp.from_sympy([rates, power[k] <= limit], values)
    text = str(fp.explain(cp.Problem(cp.Maximize(objective), [budget])))
    assert "b_k = N_0 + Σ_{j≠k} gain_{kj} x_j" in text
    assert "x_k ≤ x_max" in text


def test_our_symbols_give_way_to_the_users(rng):
    A, k = cp.Variable((2, 2), name="A"), cp.Parameter((2, 2), name="k", value=np.eye(2) + 1)
    derivation = fp.explain(problems.maximise(cp.sum(fp.rates(k @ A)), A))
    A.value = rng.standard_normal((2, 2))
    objective = fp.from_sympy(derivation.objective, derivation.bindings)
    assert objective.value == pytest.approx(fp.rates(k @ A).value.sum())
    assert "Σ_k" not in str(derivation)


def test_a_formula_is_found_with_or_without_its_indices(rng):
    derivation = fp.explain(problems.broadcast(rng))
    assert derivation["Γ"] == derivation["Γ_k"] == derivation["Γ_i"] != derivation["Y"]
    assert derivation["f"] == derivation.objective
    assert sp.latex(derivation["f_q"]) and str(derivation["B"])
    with pytest.raises(KeyError):
        derivation["f_x"]


def test_a_lone_ratio_in_the_conic_step_gets_dinkelbachs_method():
    x = cp.Variable(2, name="x", value=[1.0, 2.0])
    objective = (x[0] - 3) / (x[1] + 1)
    derivation = fp.explain(cp.Problem(cp.Maximize(objective), [cp.SOC(x[1], x[:1]), x[1] <= 2]))
    gap = problems.printed(derivation, "g")
    assert gap.value == pytest.approx(0)
    x.value = [1.5, 2.0]
    assert gap.value == pytest.approx(3 * (objective.value + 2 / 3))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles_whatever_the_names(rng, tmp_path):
    bodies = [fp.explain(build(rng)).latex() for build in WEIGHTED + OTHERS + SUMS[2:4]]
    for name in ["W_1_b^2", "a&b%c#$", "\\x{~}", "θ_Ω", "波束 é", "", "x'\n", "__", "alpha_1", "}"]:
        W, h = cp.Variable((2, 2), complex=True, name=name), gaussian(rng, 2, 2)
        first, second = sinrs(h, W, cp.Parameter(name=name + "n", value=1.0, nonneg=True))
        for objective in (
            cp.log(1 + first) + second,
            cp.minimum(first, second) - second / (1 + first),
        ):
            problem = cp.Problem(cp.Maximize(objective), [cp.norm(W, axis=1) <= 1])
            derivation = fp.explain(problem)
            bodies.append(derivation._repr_latex_())
    document = derivation.latex(standalone=True).replace(bodies[-1], "\n".join(bodies))
    (tmp_path / "a.tex").write_text(document, encoding="ascii")
    run = subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-600:]


def test_a_plain_sum_with_a_scaled_interferer_needs_no_weights(rng):
    G, q = rng.standard_normal((3, 2)), cp.Variable(2, nonneg=True, name="q")
    rates = [fp.rate(q[k] * G[:, k], np.eye(3) + fp.gram(q[1 - k] * G[:, 1 - k])) for k in (0, 1)]
    text = str(fp.explain(cp.Problem(cp.Maximize(sum(rates)), [q <= 1])))
    assert "Quadratic transform" in text
    assert "Weights" not in text


def test_indices_and_names_in_latex_stay_the_users(rng):
    p, g, noise = sp.IndexedBase("p"), sp.IndexedBase("g"), sp.Symbol(r"\tilde{\sigma}^2")
    u, v = sp.symbols("u v")
    others = sp.Sum((1 - sp.KroneckerDelta(u, v)) * g[u, v] * p[v], (v, 0, 2))
    total = sp.Sum(sp.log(1 + g[u, u] * p[u] / (noise + others)), (u, 0, 2))
    values = {g: rng.uniform(size=(3, 3)), p: (x := cp.Variable(3, nonneg=True)), noise: 0.3}
    page = fp.explain(cp.Problem(cp.Maximize(fp.from_sympy(total, values)), [x <= 1]))
    assert "Σ_{v≠u} g_{uv} p_v" in str(page)
    assert r"{\tilde{\sigma}^2}" in page.latex()

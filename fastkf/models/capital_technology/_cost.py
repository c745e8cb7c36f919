"""The Hessian of the variable cost function that is dual to the CES-CET technology.

    h = (γq q^ρ + γi i^ρ + γr r^ρ)^(1/ρ)
    c = G(h/τ, k) P(pl, pm),    G(z, k) = (z^β - αk k^β)^(1/β),    P the CES price index of l and m

At q = i = r = k = τ = 1 and (pl, pm) = (αl, αm), with z = h/τ and s = (1-β) αk / (1-αk):

    c = 1-αk,    c_z = 1,    c_k = -αk,    c_zz = c_kk = -c_zk = s,    P_pl/P = P_pm/P = 1/(1-αk)
"""

ARGUMENTS = (
    "output",
    "investment",
    "research",
    "capital",
    "technology",
    "labor_price",
    "materials_price",
)


def cost_hessian(
    beta: float, rho: float, alpha_k: float, alpha_l: float, gamma_q: float, gamma_i: float
) -> list[float]:
    """The 49 second derivatives, row by row, in the order of `ARGUMENTS`."""
    alpha_m, gamma_r = 1 - alpha_k - alpha_l, 1 - gamma_q - gamma_i
    cost = 1 - alpha_k
    s = (1 - beta) * alpha_k / cost
    # Among the outputs: s γγ' from G, and (ρ-1)(diag γ - γγ') from h.
    own, shared = rho - 1, s - (rho - 1)
    qq, ii, rr = (g * (own + shared * g) for g in (gamma_q, gamma_i, gamma_r))
    qi, qr, ir = shared * gamma_q * gamma_i, shared * gamma_q * gamma_r, shared * gamma_i * gamma_r
    qk, ik, rk = -s * gamma_q, -s * gamma_i, -s * gamma_r
    qt, it, rt = qk - gamma_q, ik - gamma_i, rk - gamma_r
    # Labour and materials respond alike to every quantity, since P is separable.
    qp, ip, rp, kp, tp = gamma_q / cost, gamma_i / cost, gamma_r / cost, -alpha_k / cost, -1 / cost
    lm = 1 / ((1 - beta) * cost)
    ll, mm = -lm * alpha_m / alpha_l, -lm * alpha_l / alpha_m
    return [
        qq, qi, qr, qk, qt,    qp, qp,
        qi, ii, ir, ik, it,    ip, ip,
        qr, ir, rr, rk, rt,    rp, rp,
        qk, ik, rk, s,  s,     kp, kp,
        qt, it, rt, s,  s + 2, tp, tp,
        qp, ip, rp, kp, tp,    ll, lm,
        qp, ip, rp, kp, tp,    lm, mm,
    ]  # fmt: skip

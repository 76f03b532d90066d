"""Slow, literal transcriptions of the papers' formulas.

Outcomes come as y[block][arm], in block order. Nothing here uses mtdesign.
"""

import numpy as np


def tuples_covariance(y, replicated=False):
    """Bai, Liu and Tabord-Meehan (2024): V / n of Theorem 3.2, or of Theorem 3.6.

    For a replicate design, rows 2j and 2j + 1 are the two halves of one block.
    """
    n, n_arms = y.shape
    gamma = [sum(y[j][d] for j in range(n)) / n for d in range(n_arms)]
    v = np.zeros((n_arms, n_arms))
    for d in range(n_arms):
        for e in range(n_arms):
            if d == e:
                rho = 2 / n * sum(y[2 * j][d] * y[2 * j + 1][d] for j in range(n // 2))
                sigma2 = sum((y[j][d] - gamma[d]) ** 2 for j in range(n)) / n
                v[d, d] += sigma2 - (rho - gamma[d] ** 2)
            elif replicated:
                # Neither unit of an arm is first, so all four products count.
                rho = (
                    sum(
                        (y[j][d] + y[j + 1][d]) * (y[j][e] + y[j + 1][e]) / 2
                        for j in range(0, n, 2)
                    )
                    / n
                )
            else:
                rho = sum(y[j][d] * y[j][e] for j in range(n)) / n
            v[d, e] += (rho - gamma[d] * gamma[e]) / n_arms
    return v / n


def pairs_variance(y):
    """Bai (2020), equation (1.20), over n."""
    n = len(y)
    d = [y[j][1] - y[j][0] for j in range(n)]
    tau2 = sum(x**2 for x in d) / n
    lambda2 = 2 / n * sum(d[2 * j] * d[2 * j + 1] for j in range(n // 2))
    return (tau2 - (lambda2 + (sum(d) / n) ** 2) / 2) / n


def pairs_sum_variance(y):
    """Bai (2020), equation (1.27), over n."""
    n = len(y)
    mu = y.mean(axis=0)
    lambda2 = 2 / n * sum(sum(y[2 * j]) * sum(y[2 * j + 1]) for j in range(n // 2))
    return (y[:, 1].var() + y[:, 0].var() - (lambda2 - (mu[0] + mu[1]) ** 2) / 2) / n


def cluster_means_and_scores(y, size):
    """Bai, Liu, Shaikh and Tabord-Meehan (2023): equation (3) and the Y-hat of 3.2."""
    mu = np.array(
        [sum(y[:, d] * size[:, d]) / sum(size[:, d]) for d in range(y.shape[1])]
    )
    return mu, size / size.mean() * (y - mu)


def cluster_pairs_variance(y, size):
    """The same paper's equation (5), over G."""
    scores = cluster_means_and_scores(y, size)[1]
    n = len(y)
    d = scores[:, 1] - scores[:, 0]
    lambda2 = 2 / n * sum(d[2 * j] * d[2 * j + 1] for j in range(n // 2))
    return (sum(d**2) / n - lambda2 / 2) / n


def cluster_adjusted_estimate(y, size, psi):
    """The same paper's equation (10), for one covariate."""
    totals = y * size
    beta = np.polyfit(psi[:, 1] - psi[:, 0], totals[:, 1] - totals[:, 0], 1)[0]
    mu = (totals - (psi - psi.mean()) * beta).sum(axis=0) / size.sum(axis=0)
    return mu[1] - mu[0]


def strata_variances(data):
    """Bugni, Canay and Shaikh (2019): theta, V_H (15) and V_hc, against arm 0."""
    n, arms = len(data), sorted(data.arm.unique())[1:]
    strata = [part for _, part in data.groupby("block")]
    beta = [
        np.array([s.y[s.arm == a].mean() - s.y[s.arm == 0].mean() for a in arms])
        for s in strata
    ]
    theta = sum(len(s) / n * b for s, b in zip(strata, beta, strict=True))
    v_h = sum(
        len(s) / n * np.outer(b - theta, b - theta)
        for s, b in zip(strata, beta, strict=True)
    )
    v_hc = 0
    for s in strata:
        term = [s.y[s.arm == a].var(ddof=0) / (s.arm == a).mean() for a in [0, *arms]]
        v_hc = v_hc + len(s) / n * (term[0] + np.diag(term[1:]))
    return theta, v_h, v_hc * n / (n - len(strata) * (len(arms) + 1))


def general_covariance(block, arm, y, a, form):
    """Arm means and their covariance by docs/methods.md, block by block."""
    blocks, arms, total = sorted(set(block)), sorted(set(arm)), len(y)
    y = np.where(a > 0, y, 0)
    k = {j: (block == j).sum() for j in blocks}
    cell = {(j, d): (block == j) & (arm == d) for j in blocks for d in arms}
    s = np.array(
        [k[j] / total / cell[j, d].sum() for j, d in zip(block, arm, strict=True)]
    )
    mass = {d: (s * a)[arm == d].sum() for d in arms}
    means = {d: (s * a * y)[arm == d].sum() / mass[d] for d in arms}
    n_arm = np.bincount(arm)
    pooled = a.min() > 0 and np.ptp(n_arm) <= n_arm.max() / 10
    scale = [a.mean() if pooled else mass[d] for d in arm]
    z = a * (y - [means[d] for d in arm]) / scale
    m = {j: np.array([z[cell[j, d]].mean() for d in arms]) for j in blocks}
    centre = sum(k[j] / total * m[j] for j in blocks)
    singletons = [j for j in blocks if min(cell[j, d].sum() for d in arms) == 1]
    covariance = 0
    for j in blocks:
        c = [cell[j, d].sum() for d in arms]
        own = [
            z[cell[j, d]].var(ddof=1) / n if n > 1 else None
            for d, n in zip(arms, c, strict=True)
        ]
        if j in singletons:
            place = singletons.index(j)
            if len(singletons) == 1:
                other = blocks[abs(blocks.index(j) - 1)]
            else:
                other = singletons[
                    place - 1
                    if place % 2 or place == len(singletons) - 1
                    else place + 1
                ]
            gap = m[j] - m[other]
            borrowed = gap**2 / [1 + 1 / cell[other, d].sum() for d in arms]
            own = [b if v is None else v for v, b in zip(own, borrowed, strict=True)]
        w = (
            np.outer(gap, gap) / 2
            if j in singletons and form == "contrast"
            else np.diag(own)
        )
        covariance = covariance + (k[j] / total) ** 2 * (1 - 1 / k[j]) * w
        covariance = covariance + k[j] / total**2 * np.outer(
            m[j] - centre, m[j] - centre
        )
    return np.array(list(means.values())), covariance

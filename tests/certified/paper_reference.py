"""The paper's algorithms in plain NumPy, line by line: the oracle for `hessagd.theory`."""

import math

import numpy as np


def phi(lam, d1, p):
    return p * (32 * d1 + np.abs(lam)) / np.ceil(np.log2(np.maximum(np.abs(lam), 2 * d1) / d1))


def critical_or_progress(grad, x0, hessian, eps, L2, d1, p, polylog, clip=True):
    """Returns the output, whether the trigger fired, and the steps taken."""
    eps_tilde = eps / p**8 if polylog else eps
    B = math.sqrt(eps_tilde / L2) / 3
    K = max(4, math.ceil(math.sqrt(d1) / (eps_tilde * L2) ** 0.25))
    lam, h = np.linalg.eigh(hessian)
    M = h * phi(lam, d1, p) @ h.T
    M_inverse = np.linalg.inv(M)
    xs, ys, s, total = [x0, x0], [], [], 0.0
    for k in range(K):
        ys.append(xs[-1] + (1 - 1 / K) * (xs[-1] - xs[-2]))
        xs.append(ys[-1] - M_inverse @ grad(ys[-1]) / 4)
        step = xs[-1] - xs[-2]
        s.append(step @ M @ step)
        total += s[-1]
        if (k + 1) * total >= 12 * d1 * p * B**2:
            if k == 0 and clip:
                return x0 + step * min(1, d1 / L2 / np.linalg.norm(step)), True, 1
            return xs[-1], True, k + 1
    K0 = 3 * K // 4 + int(np.argmin(s[3 * K // 4 :]))
    return np.mean(ys[K // 2 : K0 + 1], axis=0), False, K


def restarted_agd(
    grad, hess, x, eps, L1, L2, gap, n_H, delta=0.0, polylog=False, max_grads=math.inf
):
    """Returns the output and the counts of gradients, Hessians and curvature steps.

    With `polylog`, p must be 16.
    """
    R = max(3 * gap * (16**8 if polylog else 1) / (n_H * eps), 1.5 * math.sqrt(eps / L2))
    delta_tilde = min(delta + L2 * R, 2 * L1)
    p = max(16 if polylog else 1, math.ceil(math.log2(L1 / (4 * delta_tilde))))
    if delta >= L1:
        hess = None
    anchor, H = x, np.zeros((len(x), len(x))) if hess is None else hess(x)
    n_grad, n_hess, n_curvature = 1, int(hess is not None), 0
    while np.linalg.norm(grad(x)) > eps and n_grad < max_grads:
        if hess is not None and np.linalg.norm(x - anchor) >= R * (1 - 1e-6) and n_hess < n_H:
            anchor, H, n_hess = x, hess(x), n_hess + 1
        lam, h = np.linalg.eigh(H)
        if lam[0] < -3 * delta_tilde:
            x, n_grad, n_curvature = (
                x + R * h[:, 0] * (-1 if h[:, 0] @ grad(x) > 0 else 1),
                n_grad + 1,
                n_curvature + 1,
            )
        else:
            x, _, steps = critical_or_progress(grad, x, H, eps, L2, 4 * delta_tilde, p, polylog)
            n_grad += steps
    return x, n_grad, n_hess, n_curvature


def reduction(grad, hess, x0, eps, ell, L2, gap, n_H):
    lam, h = np.linalg.eigh(hess(x0))
    P = h[:, lam <= ell] @ h[:, lam <= ell].T

    def inside(x):
        return x0 + P @ (x - x0)

    z, n_grad, n_hess, _ = restarted_agd(
        lambda x: P @ grad(inside(x)),
        lambda x: P @ hess(inside(x)) @ P,
        x0,
        eps / 2,
        2 * ell,
        L2,
        gap,
        n_H,
    )
    z, stiff = inside(z), h[:, lam > ell]
    return z - stiff @ (stiff.T @ grad(z) / lam[lam > ell]), n_grad + 1, n_hess

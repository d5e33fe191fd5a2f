"""Linear equations with a group lasso penalty, by coordinate descent, many at a time."""

import numpy as np

from pgest.arrays import Bools, Floats
from pgest.numerics.linalg import solve_each
from pgest.numerics.penalties import Groups

SUPPORT_STEPS = 10
CHANGES_PER_COEFFICIENT = 4
DAMPING = 1e-12


def solve_lasso(
    matrix: Floats,
    target: Floats,
    thresholds: Floats,
    start: Floats,
    groups: Groups | None = None,
    tolerance: float = 1e-9,
    sweeps: int = 5000,
) -> tuple[Floats, Bools]:
    """Solve b − A·x = t·x/size(x) where size(x) > 0, and size(b − A·x) ≤ t where it is 0.

    `size` is a group's root mean square, so |x| without groups. For a symmetric A this minimizes
    x′Ax/2 − b′x + Σ t·size(x); A need not be symmetric. Shapes: A (B, p, p); b, t and the start
    (B, R, p), so R problems share each A. t is constant within a group: 0 leaves it unpenalized
    and infinity holds it at zero. Returns x (B, R, p), and which problems converged (B, R).
    """
    groups = groups or Groups(np.arange(matrix.shape[1]))
    x = np.array(start.transpose(0, 2, 1), order="C")
    b, t = (np.broadcast_to(v, start.shape).transpose(0, 2, 1) for v in (target, thresholds))
    # A group moves by a proximal step, whose length its largest curvature bounds.
    curvatures = [
        np.linalg.norm(matrix[:, g, g], 2, axis=(1, 2), keepdims=True)
        if g.stop - g.start > 1
        else matrix[:, g, g]
        for g in groups.slices
    ]
    lengths = [np.divide(1, c, out=np.zeros_like(c), where=c > 0) for c in curvatures]
    with np.errstate(all="ignore"):
        for _ in range(sweeps):
            before = x.copy()
            for g, curvature, length in zip(groups.slices, curvatures, lengths, strict=True):
                pull = b[:, g] - matrix[:, g] @ x + curvature * x[:, g]
                if g.stop - g.start == 1:
                    x[:, g] = np.copysign(np.maximum(np.abs(pull) - t[:, g], 0), pull) * length
                else:
                    size = np.sqrt((pull**2).mean(axis=1, keepdims=True))
                    x[:, g] = np.where(size > t[:, g], 1 - t[:, g] / size, 0) * pull * length
            moved = np.abs(x - before).max(axis=1, initial=0)
            if not (moved > tolerance).any():
                break
    return x.transpose(0, 2, 1) + 0.0, moved <= tolerance


def solve_warm(
    matrix: Floats, target: Floats, thresholds: Floats, start: Floats, groups: Groups, slack: Floats
) -> Floats | None:
    """One problem of `solve_lasso`, (p, p) and (p,), whose equations must hold within `slack` (p,).

    A start near the solution nearly has its support, where a few Newton steps finish the work.
    If they do not, single coefficients change the support one at a time, and groups are swept until
    they do. None if nothing settles.
    """
    x = start
    for sweeps in 2 ** np.arange(12):
        if (found := _on_support(matrix, target, thresholds, x, groups, slack)) is not None:
            return found
        if len(groups.starts) == len(x):
            return _one_at_a_time(matrix, target, thresholds, x, slack)
        # A group that is at zero, and is content there, needs no visit.
        on = (groups.size(x) > 0) | (groups.size(target - matrix @ x) >= thresholds)
        b, t, own = target[None, None, on], thresholds[None, None, on], Groups(groups.labels[on])
        among, x = matrix[on][None, :, on], x.copy()
        x[on] = solve_lasso(among, b, t, x[None, None, on], own, 0, int(sweeps))[0][0, 0]
    return None


def _one_at_a_time(
    matrix: Floats, target: Floats, t: Floats, start: Floats, slack: Floats
) -> Floats | None:
    """The active-set method (Osborne, Presnell and Turlach, 2000), for a symmetric A.

    A Newton step on the support stops where a coefficient reaches zero. Once the support is solved,
    the coefficient that pulls hardest enters. Every step lowers the objective. A slight damping
    gives a singular support a direction, and does not move the solution.
    """
    x, signs = start.copy(), np.sign(start)
    damping = DAMPING * np.diag(matrix).max() * np.eye(len(x))
    for _ in range(CHANGES_PER_COEFFICIENT * len(x)):
        score, on = target - matrix @ x, (signs != 0) | (t == 0)
        if (np.abs(score - t * signs) <= slack)[on].all():
            excess = np.where(on, 0, np.abs(score) - t - slack)
            if excess[entering := excess.argmax()] <= 0:
                return x
            signs[entering], on[entering] = np.sign(score[entering]), True
        step, among = np.zeros(len(x)), (matrix + damping)[on][None, :, on]
        step[on] = solve_each(among, (score - t * signs)[None, on, None])[0, :, 0]
        if not np.isfinite(step).all():
            break
        shares = np.divide(
            -x, step, out=np.full(len(x), np.inf), where=(step * signs < 0) & (t > 0)
        )
        x += min(shares.min(), 1) * step
        if shares.min() <= 1:
            x[shares.argmin()] = signs[shares.argmin()] = 0
    return None


def _on_support(
    matrix: Floats, target: Floats, t: Floats, start: Floats, groups: Groups, slack: Floats
) -> Floats | None:
    x, free = start.copy(), t == 0
    for _ in range(SUPPORT_STEPS):
        score, size = target - matrix @ x, groups.size(x)
        pull = groups.size(score)
        enters = (size == 0) & ~free & (pull > t + groups.mean(slack))
        if enters.any():
            length = groups.mean(np.diag(matrix))[enters]
            x[enters] = (1 - t[enters] / pull[enters]) * score[enters] / length
            score, size = target - matrix @ x, groups.size(x)
        on = np.flatnonzero((size > 0) | free)
        excess = (score - t * x / np.where(size > 0, size, 1))[on]
        if not enters.any() and (np.abs(excess) <= slack[on]).all():
            return x
        whole = matrix if len(groups.starts) == len(x) else matrix + groups.hessian(x, t)
        new = x.copy()
        new[on] += solve_each(whole[on][None, :, on], excess[None, :, None])[0, :, 0]
        if not np.isfinite(new).all():
            break
        x = np.where(free | (groups.mean(new * x) > 0), new, 0)
    return None

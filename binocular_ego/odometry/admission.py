"""Which of the landmarks that have not yet proved still may help to shape a pose."""

from __future__ import annotations

import math
from dataclasses import replace
from operator import itemgetter

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.compiled import compiled
from binocular_ego.estimator.factors.ray import GATE
from binocular_ego.estimator.landmarks import MIN_INLIERS, PROBATION
from binocular_ego.odometry.frame_problem import MAX_JOINT_RESIDUAL, FrameProblem, Hypothesis
from binocular_ego.rig.rig import LEFT, RIGHT
from binocular_ego.solver.normal import inverse

_NEIGHBOURHOOD = 0.2  # Radians within which a landmark is judged by the company it keeps.
# Shares of bad landmarks: around a new one, close around any one, and in a whole view.
_BAD_COMPANY, _SURROUNDED, _FILLED = 0.35, 0.6, 0.7
_MAX_BEND = 150.0  # Chi-squared.
_VAGUE_SLACK = 1.5
_GROSS = 2 * GATE


def completed(problem: FrameProblem, hypothesis: Hypothesis, core: Array) -> tuple[Hypothesis, Array]:
    """The core's hypothesis with the other landmarks that agree, and which were used.

    Those that keep bad company, or would overrule the core, are left out.
    """
    static_time = problem.landmarks.static_time
    close, wider = _bad_company(problem.sides, problem.bearings, ~hypothesis.agreeing, static_time < 0, core)
    # Only both cameras together can tell a landmark's distance from its own motion.
    cleared = problem.paired & problem.established
    agreeing = hypothesis.agreeing & ((close <= _SURROUNDED) | cleared)
    used, new = agreeing & core, agreeing & ~core & (static_time >= 0) & ((wider < _BAD_COMPANY) | problem.established)
    for side in (LEFT, RIGHT) if np.count_nonzero(used) >= 3 * MIN_INLIERS else ():
        # What comes into a view that an object fills is likely more of that object.
        if _is_filled(problem.sides == side, core, static_time, hypothesis.agreeing):
            new &= (problem.sides != side) | cleared
    hypothesis, used = (
        _admitted(problem, hypothesis, used, new) if _is_vague(hypothesis, used | new) else (hypothesis, used | new)
    )
    # A vague hypothesis agrees with anything, so the last step, which is sharper, has the last word.
    last = problem.refined(hypothesis, used)
    agreeing = hypothesis.agreeing & ((close <= _SURROUNDED) | cleared)
    return replace(last, agreeing=agreeing), used & (last.errors < _GROSS * last.slack)


def _is_filled(in_view: Array, core: Array, static_time: Array, agreeing: Array) -> bool:
    """After a gaze shift, the few landmarks that were judged before lie at one edge, and cannot speak for the view."""
    judged, dissenting = in_view & (core | (static_time < 0)), in_view & (~agreeing | (static_time <= -PROBATION))
    return bool(
        np.count_nonzero(judged & dissenting) >= max(MIN_INLIERS, _FILLED * np.count_nonzero(judged))
        and np.count_nonzero(dissenting) >= _BAD_COMPANY * np.count_nonzero(in_view)
    )


def _is_vague(hypothesis: Hypothesis, chosen: Array) -> bool:
    return bool(2 * np.count_nonzero(hypothesis.slack[chosen] >= _VAGUE_SLACK) > np.count_nonzero(chosen))


def _admitted(problem: FrameProblem, vague: Hypothesis, used: Array, new: Array) -> tuple[Hypothesis, Array]:
    """Sharpens a hypothesis with new landmarks. If all of them would bend it, one camera's may not."""
    precision = inverse(vague.covariance, forgiving=True)

    def joined(group: Array) -> tuple[float, Hypothesis, Array]:
        hypothesis, chosen = vague, used | group
        for _ in range(3):
            hypothesis = problem.refined(hypothesis, chosen)
            chosen = chosen & hypothesis.agreeing
            if not _is_vague(hypothesis, chosen):
                break
        shift = hypothesis.values - vague.values
        return (
            math.inf
            if hypothesis.joint_residual > max(MAX_JOINT_RESIDUAL, vague.joint_residual)
            else shift @ precision @ shift,
            hypothesis,
            chosen,
        )

    bend, hypothesis, chosen = joined(new)
    if bend > _MAX_BEND:
        bend, hypothesis, chosen = min(
            (joined(new & (problem.sides == side)) for side in (LEFT, RIGHT)), key=itemgetter(0)
        )
    return (hypothesis, chosen) if bend <= _MAX_BEND else (vague, used)


def _bad_company(sides: Array, bearings: Array, bad: Array, suspect: Array, core: Array) -> Array:
    """(2, P) the share of bad landmarks close by, and that among the untrusted ones of a wider neighbourhood.

    Part of a moving object can pass for still, where its motion lies along the epipolar lines.
    """
    shares = np.zeros((2, len(bad)))
    if np.count_nonzero(bad | suspect) >= 5:
        _count_company(sides, bearings, bad, suspect, core, shares)
    return shares


@compiled
def _count_company(sides: Array, bearings: Array, bad: Array, suspect: Array, core: Array, shares: Array) -> None:
    close, near = math.cos(_NEIGHBOURHOOD / 2), math.cos(_NEIGHBOURHOOD)
    for p in range(len(bad)):
        close_by = close_bad = near_by = near_bad = 0
        for q in range(len(bad)):
            cosine = bearings[p, 0] * bearings[q, 0] + bearings[p, 1] * bearings[q, 1] + bearings[p, 2] * bearings[q, 2]
            is_close = (cosine > close) & (sides[p] == sides[q])
            is_near = (cosine > near) & (sides[p] == sides[q]) & ~core[q]
            close_by, close_bad = close_by + is_close, close_bad + (is_close & bad[q])
            near_by, near_bad = near_by + is_near, near_bad + (is_near & (bad[q] | suspect[q]))
        shares[0, p], shares[1, p] = (close_bad - 1) / close_by, (near_bad - 1) / max(near_by, 1)

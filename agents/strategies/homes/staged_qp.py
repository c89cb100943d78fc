"""Optimal control of many small linear systems with soft limits, by an interior-point method.

In each stage k a system has the variables z = (u[k], x[k+1]): its inputs, and the state that they lead to.

    minimise    sum of  weight z² / 2 + slope z + penalty (max(low - z, 0) + max(z - high, 0))
    subject to  x[k+1] = B[k] u[k] + A[k] x[k] + c[k]

Each limit has an excess s >= 0 and a room t = s - (how far z is beyond it) >= 0, whose multipliers add up to the
penalty. So every problem has a solution. Newton's system is that of a linear-quadratic regulator, and Riccati's
recursion solves it in a time that grows only as the horizon does. Steps are Mehrotra's predictor and corrector.
"""

from typing import NamedTuple

import numpy as np

from gridflock.engine.arrays import FloatArray, IntArray, kernel

TOLERANCE = 1e-6  # of the duality gap in each stage, in the unit of the cost
MOST_STEPS = 80
_NEAR_ENOUGH = 100.0  # times the tolerance, should rounding stop the method
_NO_PENALTY = 1e-12
_FIRST_GAP = 1e4  # from a smaller one, multipliers take very many steps to reach a penalty that must be paid
# What is kept of each limit: its room and its excess, each with its multiplier; then the changes of these four.
_ROOM, _PUSH, _EXCESS, _SLACK, _CHANGE = range(5)
_AIM_ROOM, _AIM_EXCESS, _STIFFNESS, _FORCE, _RESIDUAL = range(8, 13)


class Stages(NamedTuple):
    """Arrays by system, stage and variable. The inputs come first; a penalty of 0 means that there are no limits."""

    moves: FloatArray  # [B A], by system, stage, state and variable
    drift: FloatArray  # c, by system, stage and state; the first stage's includes A x[0]
    weight: FloatArray
    slope: FloatArray
    low: FloatArray
    high: FloatArray
    penalty: FloatArray

    @classmethod
    def empty(cls, systems: int, count: int, inputs: int, states: int) -> "Stages":
        """All zeros."""
        shape = systems, count, inputs + states
        moves, drift = np.zeros((systems, count, states, inputs + states)), np.zeros((systems, count, states))
        return cls(moves, drift, *(np.zeros(shape) for _ in range(5)))

    def cost(self, z: FloatArray) -> FloatArray:
        """Each system's objective."""
        beyond = np.maximum(self.low - z, 0) + np.maximum(z - self.high, 0)
        return np.sum((self.weight * z / 2 + self.slope) * z + self.penalty * beyond, axis=(1, 2))


@kernel
def _factorise(moves: FloatArray, curvature: FloatArray, factors: FloatArray, work: FloatArray) -> None:
    """Riccati's recursion. In each stage, the inputs' columns become those of L D L', and the rest the cost to go."""
    count, states, size = moves.shape
    inputs = size - states
    for k in range(count - 1, -1, -1):
        for i in range(states):
            for j in range(i + 1):
                work[0, i, j] = work[0, j, i] = factors[k + 1, inputs + i, inputs + j]
            work[0, i, i] += curvature[k, inputs + i]
        for a in range(size):
            for j in range(states):
                work[1, j, a] = 0.0
            for b in range(a + 1):
                factors[k, a, b] = 0.0
            for i in range(states):
                move = moves[k, i, a]
                if move != 0:  # most are, as devices meet only in the meter
                    for j in range(states):
                        work[1, j, a] += move * work[0, i, j]
            for i in range(states):
                move = moves[k, i, a]
                if move != 0:
                    for b in range(a + 1):
                        factors[k, a, b] += move * work[1, i, b]
        for a in range(inputs):
            factors[k, a, a] += curvature[k, a] + 1e-14 * factors[k, a, a]
        for a in range(inputs):
            factors[k, a, a] = inverse = 1 / max(factors[k, a, a], curvature[k, a])
            for i in range(a + 1, size):
                work[1, 0, i] = factors[k, i, a]
                factors[k, i, a] = share = work[1, 0, i] * inverse
                for j in range(a + 1, i + 1):
                    factors[k, i, j] -= share * work[1, 0, j]


@kernel
def _descend(moves: FloatArray, factors: FloatArray, gradient: FloatArray, change: FloatArray) -> None:
    """Newton's change of the variables. It uses up `gradient`."""
    count, states, size = moves.shape
    inputs = size - states
    for k in range(count - 1, -1, -1):
        for a in range(size):
            total = gradient[k, a] if a < inputs else 0.0
            for i in range(states):
                total += moves[k, i, a] * gradient[k, inputs + i]
            for b in range(min(a, inputs)):
                total -= factors[k, a, b] * gradient[k, b]
            if a < inputs:
                gradient[k, a] = total
            elif k:
                gradient[k - 1, a] += total
    for k in range(count):
        for a in range(inputs, size):
            gradient[k, a] = change[k - 1, a] if k else 0.0
        for a in range(inputs - 1, -1, -1):
            total = -gradient[k, a] * factors[k, a, a]
            for i in range(a + 1, size):
                total -= factors[k, i, a] * gradient[k, i]
            gradient[k, a] = change[k, a] = total
        for i in range(states):
            total = 0.0
            for a in range(size):
                total += moves[k, i, a] * gradient[k, a]
            change[k, inputs + i] = total


@kernel
def _solve(
    problem: Stages,
    most_steps: int,
    solution: FloatArray,
    error: FloatArray,
    limits: FloatArray,
    where: IntArray,
    vectors: FloatArray,
    factors: FloatArray,
    work: FloatArray,
) -> None:
    systems, count, states, size = problem.moves.shape
    inputs, curvature, gradient, change = size - states, vectors[0], vectors[1], vectors[2]
    for n in range(systems):
        moves, z, used = problem.moves[n], solution[n], 0
        for k in range(count):
            for a in range(size):
                if a < inputs:
                    z[k, a] = problem.low[n, k, a] + 0.1 * (problem.high[n, k, a] - problem.low[n, k, a])
                else:
                    z[k, a] = problem.drift[n, k, a - inputs]
                    for b in range(size if k else inputs):
                        z[k, a] += moves[k, a - inputs, b] * (z[k, b] if b < inputs else z[k - 1, b])
                penalty = problem.penalty[n, k, a]
                for side in range(2 if penalty > _NO_PENALTY else 0):
                    beyond = z[k, a] - problem.high[n, k, a] if side else problem.low[n, k, a] - z[k, a]
                    where[used, 0], where[used, 1], where[used, 2] = k, a, 2 * side - 1
                    limit, room = limits[used], max(-beyond, 0.0) + 1
                    limit[_ROOM], limit[_PUSH] = room, min(_FIRST_GAP / room, penalty / 2)
                    limit[_SLACK] = penalty - limit[_PUSH]
                    limit[_EXCESS] = room * limit[_PUSH] / limit[_SLACK]
                    limit[_RESIDUAL] = beyond + room - limit[_EXCESS]
                    used += 1
        unmet, error[n] = 1.0, np.inf  # the share of the first residuals that is left
        for _ in range(most_steps):
            gap = 0.0
            for k in range(count):
                for a in range(size):
                    curvature[k, a] = problem.weight[n, k, a]
            for m in range(used):
                limit = limits[m]
                gap += limit[_ROOM] * limit[_PUSH] + limit[_EXCESS] * limit[_SLACK]
                limit[_STIFFNESS] = 1 / (limit[_ROOM] / limit[_PUSH] + limit[_EXCESS] / limit[_SLACK])
                limit[_AIM_ROOM] = limit[_AIM_EXCESS] = 0.0
                curvature[where[m, 0], where[m, 1]] += limit[_STIFFNESS]
            error[n] = max(gap / count, 10 * unmet)
            if not error[n] > TOLERANCE:
                break
            _factorise(moves, curvature, factors, work)
            length = 1.0
            for correcting in range(2):
                for k in range(count):
                    for a in range(size):
                        gradient[k, a] = problem.weight[n, k, a] * z[k, a] + problem.slope[n, k, a]
                for m in range(used):
                    limit = limits[m]
                    pull = (
                        limit[_AIM_ROOM] - limit[_ROOM] - limit[_AIM_EXCESS] + limit[_EXCESS] + unmet * limit[_RESIDUAL]
                    )
                    limit[_FORCE] = limit[_STIFFNESS] * pull
                    gradient[where[m, 0], where[m, 1]] += where[m, 2] * (limit[_PUSH] + limit[_FORCE])
                _descend(moves, factors, gradient, change)
                rate = second = 0.0
                for m in range(used):
                    limit = limits[m]
                    push = limit[_FORCE] + limit[_STIFFNESS] * where[m, 2] * change[where[m, 0], where[m, 1]]
                    of_push, of_slack = push / limit[_PUSH], -push / limit[_SLACK]
                    room = limit[_AIM_ROOM] - limit[_ROOM] * (1 + of_push)
                    excess = limit[_AIM_EXCESS] - limit[_EXCESS] * (1 + of_slack)
                    limit[_CHANGE + _ROOM], limit[_CHANGE + _PUSH] = room, push
                    limit[_CHANGE + _EXCESS], limit[_CHANGE + _SLACK] = excess, -push
                    rate = max(rate, -of_push, -of_slack, -room / limit[_ROOM], -excess / limit[_EXCESS])
                    second += push * (room - excess)
                length = 1 / max(rate / 0.995, 1.0)
                left = max(1 - length + length * length * second / gap, 0.0)
                centre = max(gap * left * left * left, 0.1 * TOLERANCE * count) / (2 * used)
                for m in range(0 if correcting else used):
                    limit = limits[m]
                    push = limit[_CHANGE + _PUSH]
                    limit[_AIM_ROOM] = (centre - length * push * limit[_CHANGE + _ROOM]) / limit[_PUSH]
                    limit[_AIM_EXCESS] = (centre + length * push * limit[_CHANGE + _EXCESS]) / limit[_SLACK]
            unmet *= 1 - length
            for m in range(used):
                for part in range(_CHANGE):
                    limits[m, part] += length * limits[m, _CHANGE + part]
            for k in range(count):
                for a in range(size):
                    z[k, a] += length * change[k, a]


def solve(problem: Stages, most_steps: int = MOST_STEPS) -> FloatArray:
    """The best variables of each system, or NaN where the method did not converge. Every input needs limits."""
    systems, count, states, size = problem.moves.shape
    solution, error = np.zeros((systems, count, size)), np.zeros(systems)
    limits = np.zeros((2 * count * size, _RESIDUAL + 1)), np.zeros((2 * count * size, 3), dtype=np.int64)
    work = np.zeros((3, count, size)), np.zeros((count + 1, size, size)), np.zeros((2, states, size))
    _solve(problem, most_steps, solution, error, *limits, *work)
    solution[~((error < _NEAR_ENOUGH * TOLERANCE) & np.isfinite(solution).all(axis=(1, 2)))] = np.nan
    return solution

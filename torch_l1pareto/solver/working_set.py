"""An exact finish under any operator, for a sparse x among similar columns, as in the deconvolution of spikes.

Gradient steps soon find where the spikes are, but take thousands more to sharpen them. So the problem is solved on the
columns that they have found: by the active-set method, by small pieces of it if the operator is local, or by Newton's
method for complex entries and groups. Any other column that is then more correlated than λ joins them, until none is.
What an attempt may cost is in proportion to the steps before it.

The minimiser turns any smooth part of x into spikes. So the looser the gap, the stricter the tests for such a comb.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask
from torch_l1pareto.solver.active_set import certify
from torch_l1pareto.solver.explicit import has_one_norm, innermost
from torch_l1pareto.solver.forms import Bpdn, Lasso
from torch_l1pareto.solver.norm_gauges import GroupGauge
from torch_l1pareto.solver.polish import is_loose
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import Point, Record
from torch_l1pareto.solver.working_columns import Columns, as_real
from torch_l1pareto.solver.working_combs import USUAL, WARY, Screen
from torch_l1pareto.solver.working_intake import Intake
from torch_l1pareto.solver.working_local_gram import LocalGram
from torch_l1pareto.solver.working_set_budget import Budget
from torch_l1pareto.solver.working_start import affordable, tools
from torch_l1pareto.solver.working_terms import Layout

Array = np.ndarray

_FIRST, _LATER = 100, 3  # the iteration of the first attempt, and the factor to each next
_PATIENCE = 300  # iterations that BPDN gets first at its loose gap, which most solves prove by then
_GROWTH, _LOOSE_GROWTH = 2.0, 1.1  # of the iterate's norm: a larger solution fits noise
_TIGHT = 5e-5  # a gap that gradient steps seldom prove for a blurred shape


class Optimum(NamedTuple):
    """The solution of one item, and its residual."""

    x: Array
    y: Array
    norm: float
    has_comb: bool  # whether its screen found that it, or a faint part of it, builds a smooth shape from spikes


def suits(problem: Problem, x: Vector) -> bool:
    """Whether x is on the Numba kernels, under a built-in norm."""
    return type(x) is np.ndarray and (has_one_norm(problem) or type(problem.gauge.plain) is GroupGauge)


def finish(problem: Problem, record: Record, point: Point) -> Point:
    """The method's `point`, with the optimum in its place for the items where that is now found."""
    xp = problem.kernels.xp
    if type(point.x) is not np.ndarray or not xp.maybe(due := (record.iterations % _FIRST == 0) & record.running):
        return point
    if not suits(problem, point.x):
        return point
    loose, iterations = is_loose(problem), xp.read(record.iterations)
    items = [item for item in np.flatnonzero(xp.read(due)).tolist() if _is_scheduled(iterations[item], loose)]
    found = optima(problem, record, point, items, WARY if loose else USUAL) if items else {}
    found = {item: optimum for item, optimum in found.items() if not optimum.has_comb}
    return certified(problem, record, point, found) if found else point


def _is_scheduled(iteration: float, loose: bool) -> bool:
    if loose and iteration < _PATIENCE:
        return False
    return bool(_LATER ** round(math.log(iteration / _FIRST, _LATER)) * _FIRST == iteration)


def optima(
    problem: Problem, record: Record, point: Point, items: list[int], screen: Screen = USUAL
) -> dict[int, Optimum]:
    """Those that are found for these items. The record pays for them."""
    xp, tight = problem.kernels.xp, problem.form.gap_tol <= _TIGHT
    screen, growth = Screen() if tight else screen, _LOOSE_GROWTH if is_loose(problem) else _GROWTH
    record.charge(problem)
    iterations, norms, spent, solved = xp.read(record.iterations), xp.read(point.norm), np.zeros(len(point.x)), {}
    layout, far = Layout(problem), xp.read(_is_far(problem, record))
    for item in items:
        x = point.x[item]
        if not (ways := affordable(problem, layout, x, iterations[item], far[item], screen)):
            continue
        one = problem if len(point.x) == 1 else problem.take(problem.kernels, np.array([item]))
        for intake, budget in ways if innermost(one.products).is_cut else ():
            if intake.suits(one) and (found := _optimum(one, layout, x, intake, budget, growth * norms[item], screen)):
                solved[item] = found
                if intake is ways[-1][0] or _is_proved(one, found):
                    break
        spent[item] = one.products.spent()
    record.products = record.products + xp.from_host(spent)
    return solved


def _is_far(problem: Problem, record: Record) -> Mask:
    """Whether the steps have yet to gain half the digits of their proof."""
    return (record.excess > 0) | (record.verdict(problem).gap > problem.form.gap_tol**0.5)


def _is_proved(problem: Problem, found: Optimum) -> bool:
    """For one item, by fresh products. Round-off can stop one way short of the gap, and not the next."""
    kernels, products, form, x, y = problem.kernels, problem.products, problem.form, found.x[None], found.y[None]
    r_norm = kernels.combine_measured((1.0, problem.b), (-1.0, products.forward(x)))[1] ** 0.5
    excess, objective = form.rank(problem.gauge.value(x), r_norm)
    y_norm2, along_b = kernels.measure(y, problem.b)
    bound = form.bound(along_b, y_norm2**0.5, problem.gauge.dual(products.adjoint(y)))[0]
    return bool((excess == 0) & form.settled(r_norm, form.gap(objective, bound)))


def certified(problem: Problem, record: Record, point: Point, found: dict[int, Optimum]) -> Point:
    """The `point` with the x that were found. The record is offered their dual points."""
    x, y = point.x.copy(), point.r.copy()
    for item, optimum in found.items():
        x[item], y[item] = optimum.x, optimum.y
    return certify(problem, record, x, y)


def _optimum(
    problem: Problem, layout: Layout, start: Array, intake: Intake, budget: Budget, most: float, screen: Screen
) -> Optimum | None:
    """That of one item, from the `start` of its gradient steps on. None if that takes too long.

    A solution whose norm is over the `most` is amplified noise, which is left to the tests for an infeasible σ. One
    that builds a smooth shape from a comb of spikes is left too, if the screen gives up at those.
    """
    form, precision, places = problem.form, as_real(start).dtype, layout.numbers(intake.first)[0]
    columns, method = tools(problem, layout, intake, budget)
    w = np.ones(layout.count, precision) if problem.gauge.weights is None else problem.gauge.weights[0]
    given = as_real(start)[places].astype(float)
    x = given if method.starts_warm else np.zeros(len(places))
    if not _extend(columns, intake.first, x, budget) or ((smooth := screen.start(columns, given)) and screen.gives_up):
        return None
    while True:
        if (r := method.advance(x, w[columns.index])) is None or (screen.each and screen.each(columns, x)):
            return None
        y = r.astype(precision).view(problem.b.dtype)
        correlations = layout.moduli(problem.products.adjoint(y[None])[0]) / w
        new = intake.wanted(correlations, columns.index, x)
        staying = columns.keep(intake.useful(correlations[columns.index], columns.moduli(x)))
        x = np.pad(x[staying], (0, len(layout.numbers(new)[0])))
        if method.finished and not len(new):
            break
        if not _extend(columns, new, x, budget):
            return None
    norm, whole = columns.moduli(x) @ w[columns.index], np.zeros_like(start)
    r_norm = np.square(r).sum() ** 0.5  # BLAS would leave threads spinning
    if not norm <= most or (isinstance(form, Bpdn) and r_norm > form.parameter + form.slack):
        return None
    outside = isinstance(form, Lasso) and norm > form.parameter
    as_real(whole)[columns.places] = x * (form.parameter / norm) if outside else x
    return Optimum(whole, y, norm, smooth or screen.end(columns, x, as_real(start)[columns.places].astype(float)))


def _extend(columns: Columns | LocalGram, new: Array, x: Array, budget: Budget) -> bool:
    """Add the `new` terms and pay for a round, if the budget allows. x has their places already."""
    sizes = len(x), len(x) - len(columns.places), int(np.count_nonzero(x))
    if not (budget.affords(*sizes) and columns.add(new, budget.room(len(x)))):
        return False
    budget.pay_round(*sizes)
    return True

"""The primal-dual iteration for the analysis form."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_l1pareto.kernels.comparison import Comparison
from torch_l1pareto.kernels.interface import Ascent, Term, Vector
from torch_l1pareto.kernels.numbers import Mask, Numbers
from torch_l1pareto.solver import turning
from torch_l1pareto.solver.analysis_record import AnalysisProblem, AnalysisRecord, Review
from torch_l1pareto.solver.driver import Method
from torch_l1pareto.solver.gauge import Gauge
from torch_l1pareto.solver.record import Point

_RELAXATION = 1.7
_SLACK_STEPS = 500  # after which a slack constraint is no accident of the start
_SHORTEST_EPOCH, _EPOCH_SHARE = 10, 0.3  # an epoch ends once it holds this share of all steps


def _reviewed(step: int) -> bool:
    """Whether a step looks at the optimality conditions, which takes a dozen sums."""
    return step % (4 if step < 64 else 8) == 0


def _sum(a: Term, b: Term) -> tuple[Term, ...]:
    """Two terms, as one if they have the same vector."""
    return ((a[0] + b[0], a[1]),) if a[1] is b[1] else (a, b)


def _unrelaxed(new: Vector, old: Vector) -> tuple[Term, Term]:
    """The point that an over-relaxed move from `old` has passed."""
    return (1 / _RELAXATION, new), (1 - 1 / _RELAXATION, old)


class _Iterate(NamedTuple):
    """What a step has reached."""

    x: Vector
    r: Vector
    rnorm: Numbers
    ascent: Vector  # u + 2tr
    w: Vector  # that, times any factors of a weighted fit
    kept: Numbers  # y⁺ = kept·w
    g: Vector  # Aᴴw
    p: Vector  # over-relaxed
    v: Vector  # Lᴴp


class Nested(Method):
    """PDHG on min_x max_y ‖Lx‖ + Re⟨y, b − Ax⟩ − σ‖y‖, with one dual step in place of the proximal map of ‖L·‖.

    From (x, y, p), with r = b − Ax and p in the unit ball of the dual norm:

        p⁺ = clip(p + L(x + sAᴴy − sLᴴp)/(s‖L‖²))
        x⁺ = x + sAᴴy − sLᴴp⁺
        y⁺ = shrink(y + t(2r⁺ − r)),   t = 1/(s‖A‖²)

    This is a proximal point method in a metric that is semidefinite for every s, so A and L each get their full step,
    and it may be over-relaxed. Where the iterates circle the solution instead, as they do when the constraint is nearly
    an equation or is slack, restarted Halpern averaging takes over. The state is z = x + sAᴴy − sv, p, v = Lᴴp, and
    u = y − tr, which is kept as the terms of a sum. p⁺ is over-relaxed as it is clipped, so that most steps need no
    other pass over p or v. A tilt counts as part of Lᴴp.

    A transform that has the exact proximal map gives p⁺ from that. The metric then has no term in p, as if ‖L‖ were 0.
    Under a `Damping` M, each s that multiplies a vector stands for sM.
    """

    problem: AnalysisProblem
    u: tuple[Term, ...]

    def __init__(self, problem: AnalysisProblem, record: AnalysisRecord, watched: bool) -> None:
        """Unless the solve is `watched`, ‖Lx‖ is computed only near the end."""
        kernels, xp, curvatures = problem.kernels, problem.kernels.xp, problem.curvatures
        self.problem, self.curvatures, self.watched, self.steps = problem, curvatures, watched, 0
        x, p, y = record.x, record.p, kernels.combine((record.y_scale, record.y))
        # About the two-norm of a saturated p. The first step length moves x by a tenth of its size along Lᴴp.
        self.reach = self._reach(problem.gauge, p)
        if problem.proximal:
            self.curvatures = curvatures[0], 0 * curvatures[1]
        size = xp.maximum(self._norm(x), 1e-3 * problem.form.b_norm / curvatures[0] ** 0.5)
        self.s = xp.where(self.reach > 0, 0.1 * size / self.reach, size)
        v = self._subgradient(p)
        move = (self.s, problem.products.adjoint(y)), (-self.s, v)
        self.state = self._damped(kernels.combine((1.0, x), *move), *move), p, v
        self.p_norm = self._norm(p)  # at the last restart
        self.u = (1.0, y), (-self._dual_lengths()[0], record.r)
        self.factors = self._weighting()
        self.halpern = problem.form.needs_exact_fit()
        self.anchor = self._snapshot() if xp.read(self.halpern).any() else ()
        self.origin, self.origin_scale = (x, record.y, p), record.y_scale  # x, y and p at the last restart
        self.norm = record.norm
        self.previous: tuple[Vector, ...] = ()  # x and r, one step before a review
        self.age = xp.full(self.s, 0)  # steps since the last restart
        self.first_error = self.last_error = self.age + math.inf
        self.frozen = self.age != 0

    def _norm(self, vector: Vector) -> Numbers:
        return self.problem.kernels.measure(vector, vector)[0] ** 0.5

    def _damped(self, moved: Vector, *move: Term) -> Vector:
        """A new vector that has been moved by these terms, as if by M times them."""
        kernels, damping = self.problem.kernels, self.problem.damping
        return kernels.update((1.0, moved), damping.correction(kernels, *move)) if damping else moved

    def _stretch(self, new: Vector, old: Vector) -> Numbers:
        return self.problem.damping.stretch(self.problem.kernels, new, old) if self.problem.damping else 0.0

    def _reach(self, gauge: Gauge, like: Vector) -> Numbers:
        """About the most that the gauge of Lx can be at ‖x‖₂ = 1."""
        kernels = self.problem.kernels
        ones = kernels.from_tensor(kernels.to_tensor(like).real.new_ones(like.shape))
        return gauge.value(ones) / math.sqrt(like.shape[1]) * self.problem.curvatures[1] ** 0.5

    def _dual_lengths(self) -> tuple[Numbers, Numbers]:
        return 1 / (self.s * self.curvatures[0]), 1 / (self.s * self.curvatures[1])

    def _subgradient(self, p: Vector) -> Vector:
        problem = self.problem
        v = problem.transform.adjoint(p)
        return v if problem.tilt is None else problem.kernels.combine((1.0, v), (1.0, problem.tilt))

    def _summed_u(self) -> Vector:
        if len(self.u) > 1:
            self.u = ((1.0, self.problem.kernels.combine(*self.u)),)
        return self.u[0][1]

    def _snapshot(self) -> tuple[Vector, ...]:
        """z, p, v and u, safe from later updates."""
        return self.problem.kernels.spendable(self.state[0]), *self.state[1:], self._summed_u()

    def _weighting(self) -> Vector | None:
        """The factors after which the plain fit's proximal map takes a vector where the weighted fit's would."""
        problem, kernels = self.problem, self.problem.kernels
        if problem.variances is None:
            return None
        variances, t = kernels.to_tensor(problem.variances), self._dual_lengths()[0]
        damping = kernels.xp.to_tensor(t * problem.form.parameter).to(variances.dtype).unsqueeze(1)
        planes = problem.b.shape[1] // variances.shape[1]
        return kernels.from_tensor(((1 + damping) / (1 + damping * variances)).repeat(1, planes))

    def _descend(self, step: Numbers) -> tuple[Vector, ...]:
        """The next p, v and x, for a `step` of this length in p."""
        problem, gauge, (z, old_p, old_v) = self.problem, self.problem.gauge, self.state
        if problem.proximal:
            return problem.proximal(self.state, self.s, _RELAXATION, gauge.weights)  # type: ignore[no-any-return]
        length, sweep = self.s / _RELAXATION, problem.transform.sweep
        fused = sweep and gauge.stacked is not None and problem.tilt is None and not isinstance(z, Tensor)
        if fused and (found := sweep(self.state, step, _RELAXATION, length, gauge.weights, gauge.stacked)):
            p, v, x = found
        else:
            p = gauge.clip(old_p, problem.transform.forward(z), step, _RELAXATION)
            v = self._subgradient(p)
            x = problem.kernels.combine((1.0, z), (-length, v), (length, old_v))
        return p, v, self._damped(x, (-length, v), (length, old_v))

    def _ascend(self, x: Vector, length: Numbers) -> tuple[Ascent, Vector, Vector]:
        """The dual step of this length from u, then w and Aᴴw."""
        problem, kernels = self.problem, self.problem.kernels
        if self.factors is None:
            new, adjoint = turning.ascend(problem, x, length, *self.u)
            w = new.v
        else:
            new = kernels.ascend(problem.b, problem.products.forward(x), length, *self.u)
            w = kernels.multiply(new.v, self.factors)
            adjoint = partial(problem.products.adjoint, w)
        self.u = ()  # frees its memory for the adjoint
        return new, w, adjoint()

    def step(self, record: AnalysisRecord) -> tuple[Point, Mask]:  # type: ignore[override]
        problem, s, (t, t_p) = self.problem, self.s, self._dual_lengths()
        p, v, x = self._descend(t_p)
        (r, r_norm2, ascent, w_norm2, _), w, g = self._ascend(x, 2 * t)
        kept = problem.form.kept(t, w_norm2**0.5)  # the form that has factors ignores the norm

        self.steps, self.age = self.steps + 1, self.age + 1
        if self.watched:
            self.norm = problem.norm_of(x)
        iterate = _Iterate(x, r, r_norm2**0.5, ascent, w, kept, g, p, v)
        review, restart = self._review(iterate) if _reviewed(self.steps) else (None, None)
        record.offer_pair(problem, w, kept, p, review)
        self.previous = (x, r) if _reviewed(self.steps + 1) else ()
        self._advance(iterate, s, restart)
        return Point(x, r, self.norm, iterate.rnorm), self.frozen

    def _advance(self, iterate: _Iterate, last_s: Numbers, restart: Mask | None) -> None:
        """Move the state past the iterate, or to it for the items that restart."""
        _, r, _, ascent, w, kept, g, p, v = iterate
        kernels, xp, s, (z, old_p, old_v) = self.problem.kernels, self.problem.kernels.xp, self.s, self.state
        share = self.age / (self.age + 1)
        new, pull = xp.where(self.halpern, 2 * share, _RELAXATION), xp.where(self.halpern, 1 - share, 0.0)
        if restart is not None:
            new, pull = xp.where(restart, 1.0, new), xp.where(restart, 0.0, pull)
        old, pulls = 1 - new - pull, [((pull, vector),) for vector in self.anchor] or 4 * [()]
        far = new / _RELAXATION  # of the way to this p and v
        move = (new * s * kept, g), (-far * (last_s + s), v), (far * (last_s + s) - new * s, old_v)
        z = self._damped(kernels.update((1 - pull, z), *move), *move)
        if self.anchor:
            z = kernels.update((1.0, z), *pulls[0])
            p = kernels.combine((far, p), (1 - pull - far, old_p), *pulls[1])
        elif restart is not None:
            p = kernels.select(restart, self.origin[2], p)
        if self.anchor or restart is not None:
            v = kernels.combine((far, v), (1 - pull - far, old_v), *pulls[2])
        self.state = z, p, v
        # The old u is the ascent less 2tr. Where t has just changed, it has no share.
        self.u = *_sum((new * kept, w), (old, ascent)), (-(new + 2 * old) * self._dual_lengths()[0], r), *pulls[3]
        if len(self.u) > 2:  # more than `ascend` takes
            self._summed_u()
        if restart is not None:
            self.age, self.factors = xp.where(restart, 0.0, self.age), self._weighting()
            if xp.maybe(self.halpern):
                fresh = self._snapshot()
                self.anchor = tuple(map(partial(kernels.select, restart), fresh, self.anchor)) or fresh

    def _review(self, iterate: _Iterate) -> tuple[Review, Mask | None]:
        """The optimality conditions: Aᴴy = Lᴴp, Re⟨p, Lx⟩ = ‖Lx‖, and y is the multiplier of r. Also who restarts."""
        problem, (x, r, rnorm, ascent, w, kept, g, _, v) = self.problem, iterate
        kernels, xp, form, t = problem.kernels, problem.kernels.xp, problem.form, self._dual_lengths()[0]
        primal = kernels.compare(x, self.previous[0], (kept, g), _unrelaxed(v, self.state[2]))
        dual = kernels.compare(r, self.previous[1], (kept, w), ((1.0, ascent), (-t, r)))
        size, w_norm, along_p, along_r = primal.size2**0.5, dual.g_norm2**0.5, primal.along_v, dual.along_g
        stationarity = (primal.miss2 / xp.maximum(kept**2 * primal.g_norm2, primal.v_norm2)) ** 0.5
        if problem.tilt is not None:
            along_p = along_p - kernels.measure(problem.tilt, x)[1]
        # An objective that vanishes, on the scale at which a residual does, cannot be improved and has no multipliers.
        # Beside an offset or a smooth trend, which L hardly sees, that scale is the data's own roughness. But only an
        # optimum of zero leaves the constraint slack for long.
        rough = xp.maximum(10 * problem.roughness / self.reach, 1e-5 * size)
        slack = (rnorm < 0.95 * form.parameter) & (self.steps >= _SLACK_STEPS)
        negligible = form.tol / 100 * xp.where((rough < size) & ~slack, rough, size) + 16 * form.eps * size
        nothing = negligible * self.reach
        restart = self._adapt(iterate, primal, dual)

        # ‖Lx‖ takes a product, so it waits until an item may be about to end.
        excess, least = form.rank(along_p, rnorm)
        ending = self.frozen | ((excess == 0) & ((stationarity < form.gap_tol) | (least <= 2 * nothing)))
        error = xp.full(size, math.inf)
        if xp.maybe(ending):
            Lx = problem.transformed(x)
            self.norm = problem.gauge.value(Lx)
            slackness, objective = abs(self.norm - along_p), form.rank(self.norm, rnorm)[1]
            if problem.variances is None:  # a weighted fit only prepares a plain one, which is judged in full
                slackness = slackness + form.slackness(kept * w_norm, kept * along_r, rnorm)
            vanished = objective <= nothing
            if problem.gauge.weights is not None and xp.maybe(vanished):  # heavy weights must not hide the light terms
                even = problem.gauge.reweighted(kernels.from_tensor(kernels.to_tensor(problem.gauge.weights).sign()))
                vanished = vanished & (even.value(Lx) <= negligible * self._reach(even, Lx))
            found = xp.where(vanished, 0.0, xp.maximum(stationarity, slackness / objective))
            error = xp.where(ending, found, error)
        distance = (along_r + primal.along_g - form.parameter * w_norm) / primal.g_norm2**0.5
        return Review(error, size, distance), restart

    def _adapt(self, iterate: _Iterate, primal: Comparison, dual: Comparison) -> Mask | None:
        """Decide which items restart from the iterate, and give those new step lengths.

        The miss of `primal` is Aᴴy − Lᴴp, and that of `dual` the move of u.
        """
        x, _, _, _, w, kept, g, p, v = iterate
        kernels, xp, s, (t, t_p) = self.problem.kernels, self.problem.kernels.xp, self.s, self._dual_lengths()
        size, y_norm, noise, p_norm = primal.size2**0.5, kept * dual.g_norm2**0.5, 16 * self.problem.eps, self.p_norm
        dp2, dv2 = kernels.norm2((1.0, p), (-1.0, self.state[1])) / _RELAXATION**2, primal.apart2 / _RELAXATION**2
        miss2 = primal.miss2
        if damping := self.problem.damping:
            along = damping.along(kernels, (-kept, g), *_unrelaxed(v, self.state[2]))
            miss2 = xp.maximum(miss2 - damping.beta * along**2, 0.0)
        error = (s * miss2 + dual.miss2 / t + dp2 / t_p) ** 0.5
        of_duals = 16 * self.problem.form.eps  # refinement does not lessen the round-off of the adjoints
        self.frozen = error**2 <= (noise * size) ** 2 / s + of_duals**2 * (y_norm**2 / t + p_norm**2 / t_p)

        # Steps that are too long for an operator make the iterates oscillate along the direction that shows it.
        # Reflected steps diverge under any excess, however small.
        moved = (primal.moved2 + self._stretch(x, self.previous[0])) ** 0.5 + noise * size
        seen = dual.moved2 / moved**2, dv2 / (dp2**0.5 + noise * p_norm) ** 2
        unstable = [
            (found > known) & (found < math.inf) & (known > 0)
            for found, known in zip(seen, self.curvatures, strict=True)
        ]

        self.first_error = xp.where(self.first_error == math.inf, error, self.first_error)
        fallen = (error < 0.2 * self.first_error) | ((error < 0.8 * self.first_error) & (error > self.last_error))
        ripe = (self.halpern & fallen) | (self.age >= max(_EPOCH_SHARE * self.steps, _SHORTEST_EPOCH))
        restart, self.last_error = ripe | unstable[0] | unstable[1], error
        if not xp.maybe(restart):
            return None
        # The best step length makes x and the dual pair equally far from home; the last epoch's travel stands for that.
        p, p_norm2 = kernels.combine_measured(*_unrelaxed(p, self.state[1]))
        self.p_norm, (old_x, old_w, old_p) = xp.where(restart, p_norm2**0.5, p_norm), self.origin
        dx2, dp2 = kernels.norm2((1.0, x), (-1.0, old_x)), kernels.norm2((1.0, p), (-1.0, old_p))
        dx2 = dx2 + self._stretch(x, old_x)
        dy2 = kernels.norm2((kept, w), (-self.origin_scale, old_w))
        change = (dx2 / (self.curvatures[0] * dy2 + self.curvatures[1] * dp2) / s**2) ** 0.25
        self.s = s * xp.where(ripe & (change > 0), xp.minimum(xp.maximum(change, 0.1), 10.0), 1.0)
        self.curvatures = tuple(
            xp.where(*choice) for choice in zip(unstable, (1.2 * n for n in seen), self.curvatures, strict=True)
        )
        self.origin = tuple(kernels.select(restart, *pair) for pair in zip((x, w, p), self.origin, strict=True))
        self.origin_scale = xp.where(restart, kept, self.origin_scale)
        circling = (error > 0.9 * self.first_error) | (y_norm == 0)  # inside the constraint, the fit damps nothing
        self.halpern = self.halpern | (ripe & (self.age >= 3 * _SHORTEST_EPOCH) & circling)
        self.first_error = xp.where(restart, math.inf, self.first_error)
        return restart

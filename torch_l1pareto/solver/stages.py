"""Which method runs when. Each stage takes over the items on which the one before gave up."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import count

from torch import Tensor

from torch_l1pareto.kernels.interface import Vector
from torch_l1pareto.kernels.numbers import Mask
from torch_l1pareto.solver import active_set_choice as choice
from torch_l1pareto.solver import early_reduction, last_resort, reduction, working_set
from torch_l1pareto.solver.accelerated import Accelerated
from torch_l1pareto.solver.active_set import run_active_set
from torch_l1pareto.solver.columns import glance, known_squares
from torch_l1pareto.solver.coordinate_choice import can_descend, is_suited
from torch_l1pareto.solver.coordinate_descent import CoordinateDescent
from torch_l1pareto.solver.coordinate_layout import Matrices
from torch_l1pareto.solver.deflation import deflate, is_suspect
from torch_l1pareto.solver.driver import Driver, Method
from torch_l1pareto.solver.forms import Bpdn
from torch_l1pareto.solver.polish import may_polish
from torch_l1pareto.solver.primal_dual import PrimalDual
from torch_l1pareto.solver.problem import Problem
from torch_l1pareto.solver.record import MAX_ITER, STALLED, Record
from torch_l1pareto.solver.refinement import can_refine, coarsen, is_spent, recentre, refine
from torch_l1pareto.solver.rescaling import can_scale, is_uneven, rescale
from torch_l1pareto.solver.rescue import Rescuing
from torch_l1pareto.solver.spg import Spg

Run = Callable[[Driver, Problem, Record, Vector], Record]  # given g = Aᴴr, if that is known
Start = Callable[..., Method]  # from a problem and its record
_RECENTRINGS = 2  # fresh starts for a refinement that stalls
_EARLY = 16  # the steps after which the columns are worth one product to look at
# A tall matrix is reduced once other methods have cost as much and, unless it is cheap, have had the steps that an easy
# problem takes.
_CHEAP, _EASY = 10, 16
_SLIGHT = 4  # a cost at which it may even be tried before the active-set method
_IMAGE = 4096  # measurements, from which uneven columns mostly mean a blur, which has no outsized singular value


def run_spg(driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record:
    """`method="spg"`."""
    return _run_and_refine(Spg, driver, problem, record, g)


def run_auto(driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record:
    """`method="auto"`. Easy problems end in the first stage, and pay for nothing else."""
    return last_resort.attempt(problem, _run_or_reduce(driver, problem, record, g))


def _run_or_reduce(driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record:
    cost = reduction.cost_in_steps(problem)
    if (patience := cost + min(4 * cost, _EASY)) >= driver.max_iter:
        return _choose(driver, problem, record, g)
    problem, pivots = reduction.remembering(problem, g), choice.can_start(problem)
    if pivots and cost < _SLIGHT and (finished := early_reduction.attempt(driver, problem, record, g)) is not None:
        return finished
    if cost < 1 and (not pivots or choice.can_hold_any_support(problem)):
        record.finish(problem, record.running, STALLED)
    elif pivots:
        record = run_active_set(driver, problem, record)
        if cost >= _CHEAP:
            record = driver.retry(partial(_until, patience, _iterate, g=None), problem, record)
    else:
        record = _until(patience, _choose, driver, problem, record, g)
    return driver.retry(partial(_reduce, _run_for_reduced(problem)), problem, record)


def _until(iteration: float, run: Run, driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record:
    """The items that reach an iteration count as stalled."""
    if iteration >= driver.max_iter:
        return run(driver, problem, record, g)
    record = run(Driver(int(iteration), driver.monitor), problem, record, g)
    return record.replace(status=problem.kernels.xp.where(record.status == MAX_ITER, STALLED, record.status))


def _run_for_reduced(whole: Problem) -> Run:
    """The reduced matrix is small, but that alone is no reason for an exact method.

    Gradient steps are quicker on an easy batch. In BPDN they also keep a smooth x, and fit no noise at too small a σ.
    """
    if can_descend(whole) or (choice.can_start(whole) and choice.can_hold_any_support(whole)):
        return _choose
    return _gradient_run(whole) if isinstance(whole.form, Bpdn) else _iterate_then_choose


def _iterate_then_choose(driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record:
    record = _iterate(reduction.Impatient(driver, problem, record), problem, record, g)
    early = (record.status == MAX_ITER) & (record.iterations < driver.max_iter)
    record.status = problem.kernels.xp.where(early, STALLED, record.status)
    return driver.retry(_choose, problem, record)


def _reduce(run: Run, driver: Driver, problem: Problem, record: Record) -> Record:
    if (reduced := reduction.reduce(problem)) is None:
        return _choose(driver, problem, record)
    record = reduced.conclude(record, run(driver, reduced.problem, reduced.start(record), None))
    return driver.retry(partial(_pivot, whole=True) if choice.can_repair(problem) else _choose, problem, record)


def _choose(driver: Driver, problem: Problem, record: Record, g: Vector | None = None) -> Record:
    if choice.can_start(problem):
        return _pivot(driver, problem, record)
    if can_descend(problem):
        return _descend(driver, problem, record, problem.products.adjoint(record.r) if g is None else g)
    return _gradient_run(problem)(driver, problem, record, g)


def _gradient_run(problem: Problem) -> Run:
    return _iterate_and_rescue if choice.can_rescue(problem) else _iterate_and_finish


def _iterate_and_rescue(driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record:
    rescuing = Rescuing(driver, problem)
    return rescuing.merged(_iterate_and_finish(rescuing, problem, record, g))


def _iterate_and_finish(driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record:
    if not choice.can_finish(problem):
        return _iterate(driver, problem, record, g)
    slow = _slow_or_uneven()
    record = driver.run(Accelerated(problem, record, g), record, lambda *at: choice.is_ripe(*at) | slow(*at))
    ripe = choice.is_ripe(record, problem)
    return driver.retry(_persevere, problem, driver.retry(_pivot, problem, record, ripe), ~ripe)


def _pivot(driver: Driver, problem: Problem, record: Record, whole: bool = False) -> Record:
    return driver.retry(_iterate, problem, run_active_set(driver, problem, record, whole))


def _descend(driver: Driver, problem: Problem, record: Record, g: Vector) -> Record:
    suited = is_suited(problem, record, g, matrices := Matrices(problem))
    if not problem.kernels.xp.maybe(suited | ~record.running):
        return _iterate(driver, problem, record, g)
    record.charge(problem)
    record.finish(problem, ~suited, STALLED)
    record = driver.run(CoordinateDescent(problem, record, g, matrices, driver.max_iter), record)
    return driver.retry(_iterate, problem, record)


def _iterate(driver: Driver, problem: Problem, record: Record, g: Vector | None = None) -> Record:
    record = driver.run(Accelerated(problem, record, g), record, _slow_or_uneven())
    return driver.retry(_persevere, problem, record)


def _slow_or_uneven() -> Callable[[Record, Problem], Mask]:
    """A test for one run, which looks at the columns once."""
    steps = count()

    def test(record: Record, problem: Problem) -> Mask:
        slow = _slow(record, problem)
        due = next(steps) == _EARLY and can_scale(problem) and problem.kernels.xp.maybe(record.running)
        return slow | _is_lopsided(record, problem) if due else slow

    return test


def _like(problem: Problem) -> Tensor:
    return problem.kernels.to_tensor(problem.b)


def _is_lopsided(record: Record, problem: Problem) -> Mask:
    """Whether one random product shows uneven columns, or leads to an outsized singular value."""
    trace, kurtosis = problem.products.once("glance", partial(glance, problem.products, _like(problem)))
    record.charge(problem)
    suspect, uneven = is_suspect(problem, trace), is_uneven(problem, record, kurtosis)
    return uneven | deflate(problem, record, suspect & ~uneven)[1]


def _slow(record: Record, problem: Problem) -> Mask:
    # Idling may be due to badly scaled columns, which must not pass for an infeasible σ.
    slow = (record.iterations >= 150) | (record.idle > 50)
    return slow | _needs_dual(record, problem) if isinstance(problem.form, Bpdn) else slow


def _needs_dual(record: Record, problem: Problem) -> Mask:
    """Slow at a small residual, or very slow at any, and not because σ is out of reach."""
    form, b_norm = problem.form, problem.form.b_norm
    small = (record.iterations >= 60) & (record.rnorm < 0.03 * b_norm)
    if problem.kernels.xp.maybe(small):  # a digit in twenty iterations is not slow
        small = small & ((record.excess > 0.1 ** (record.iterations / 20) * b_norm) | (record.idle > 12))
        if may_polish(form):  # a residual near σ fades no further, and polished it proves enough unless σ is tiny
            small = small & ((record.rnorm >= 4 * form.parameter) | (form.parameter < 3e-4 * b_norm))
    return (small | (record.iterations >= 1500)) & (record.bound < 3 * record.norm)


def run_on(squares: Tensor, driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record:
    """Skip the first stages, for a warm start whose `column_squares` are known."""
    return _persevere(driver, problem, record, squares)


def run_finish(driver: Driver, problem: Problem, record: Record, g: Vector | None) -> Record:
    """Only the working-set finish, for a warm start on nearly the right support. It counts as all the iterations."""

    def attempt(driver: Driver, problem: Problem, record: Record) -> Record:
        record.iterations = record.iterations + driver.max_iter
        if working_set.suits(problem, record.x) and (
            found := working_set.optima(problem, record, record.point, list(range(len(record.x))))
        ):
            record.offer(problem, working_set.certified(problem, record, record.point, found))
        record.finish(problem, record.running, MAX_ITER)
        return record

    record.finish(problem, record.running, STALLED)
    return driver.retry(attempt, problem, record)


def _persevere(driver: Driver, problem: Problem, record: Record, squares: Tensor | None = None) -> Record:
    """The stages for what was slow, starting with a better metric."""
    if can_scale(problem):
        if squares is None:
            squares = known_squares(problem.products, _like(problem))
        scaled, record = rescale(problem, record, squares)
        hurried = scaled is not problem and problem.b.shape[1] >= _IMAGE  # may have come only to be scaled
        slow = record.iterations > (2 * _EARLY if hurried else 0)
        problem = deflate(scaled, record, slow | is_suspect(problem, squares.sum(1)))[0]
    if isinstance(problem.form, Bpdn):
        record = driver.run(Accelerated(problem, record), record, _needs_dual)
        record = driver.retry(partial(_run_and_refine, PrimalDual), problem, record)
    else:
        record = _run_and_refine(Accelerated, driver, problem, record)
    return record.replace(x=problem.products.original(record.x))


def _run_and_refine(method: Start, driver: Driver, problem: Problem, record: Record, *start: Vector | None) -> Record:
    """Run a method and, where single precision holds it up, run it on with refined products."""
    if not can_refine(problem):
        return driver.run(method(problem, record, *start), record)
    # The gaps of the other forms hover at the level of round-off, with steps that are not quite lost in it.
    give_up = None if isinstance(problem.form, Bpdn) else lambda record, _: record.idle > 50
    record = driver.run(method(problem, record, *start), record, give_up)
    return driver.retry(partial(_refined, method), problem, record)


def _refined(method: Start, driver: Driver, problem: Problem, record: Record) -> Record:
    precise, record = refine(problem, record)
    record = driver.run(method(precise, record), record, is_spent)
    for _ in range(_RECENTRINGS):
        record = driver.retry(partial(_recentred, method), precise, record)
    return coarsen(problem, record)


def _recentred(method: Start, driver: Driver, problem: Problem, record: Record) -> Record:
    return driver.run(method(recentre(problem, record), record), record, is_spent)

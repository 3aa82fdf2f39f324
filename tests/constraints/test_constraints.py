import math

import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_asydagp import constraints as sets

RNG = np.random.default_rng(0)
V, A, B = RNG.normal(size=9), RNG.normal(size=(14, 9)), RNG.uniform(-0.1, 1, 14)
REDUNDANT = np.vstack([A[:3], A[0] + A[1]])


def flat(x):
    return cp.vec(x, order="C")


# Each set, and its definition for CVXPY, on a 3 by 3 variable.
CASES = {
    "box": (sets.Box(-0.5, 0.7), lambda x: [x >= -0.5, x <= 0.7]),
    "box by value": (sets.Box(V, None), lambda x: [flat(x) >= V]),
    "non-negative": (sets.NonNegative(), lambda x: [x >= 0]),
    "max-norm ball": (sets.LInfBall(0.4), lambda x: [cp.abs(x) <= 0.4]),
    "half-space": (sets.HalfSpace(V, -0.3), lambda x: [V @ flat(x) <= -0.3]),
    "hyperplane": (sets.Hyperplane(V, 0.3), lambda x: [V @ flat(x) == 0.3]),
    "affine": (sets.Affine(REDUNDANT, REDUNDANT @ V), lambda x: [A[:3] @ flat(x) == A[:3] @ V]),
    "polyhedron": (sets.Polyhedron(A, B), lambda x: [A @ flat(x) <= B]),
    "flat polyhedron": (
        sets.Polyhedron(np.vstack([V, -V, V, A[0]]), [1, -1, 1, 0]),
        lambda x: [V @ flat(x) == 1, A[0] @ flat(x) <= 0],
    ),
    "l2 ball": (sets.L2Ball(1.5), lambda x: [cp.norm(flat(x)) <= 1.5]),
    "shifted l2 ball": (sets.L2Ball(1.5, V), lambda x: [cp.norm(flat(x) - V) <= 1.5]),
    "l1 ball": (sets.L1Ball(2.0), lambda x: [cp.norm1(flat(x)) <= 2]),
    "point": (sets.L1Ball(0.0), lambda x: [x == 0]),
    "simplex": (sets.Simplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2]),
    "cone": (sets.SecondOrderCone(), lambda x: [cp.norm(flat(x)[:-1]) <= flat(x)[-1]]),
    "spectral ball": (sets.SpectralNormBall(1.0), lambda x: [cp.sigma_max(x) <= 1]),
    "nuclear ball": (sets.NuclearNormBall(1.5), lambda x: [cp.normNuc(x) <= 1.5]),
    "semidefinite": (sets.PositiveSemidefinite(), lambda x: [x == x.T, x >> 0]),
    "intersection": (
        sets.Intersection(sets.L2Ball(1.5), sets.HalfSpace(V, -0.3), lambda x: x.clamp_(max=0.4)),
        lambda x: [cp.norm(flat(x)) <= 1.5, V @ flat(x) <= -0.3, x <= 0.4],
    ),
    "per row": (sets.PerRow(sets.L2Ball(0.8)), lambda x: [cp.norm(x, axis=1) <= 0.8]),
    "per row, by function": (sets.PerRow(sets.Simplex().project), lambda x: [x >= 0, cp.sum(x, axis=1) == 1]),
}


def points(count):
    generator = torch.Generator().manual_seed(1)
    for index in range(count):
        point = torch.randn(3, 3, generator=generator, dtype=torch.float64) * (0.1, 1.0, 4.0)[index % 3]
        yield point.round() if index % 4 == 3 else point  # Ties and zeros.


@pytest.mark.parametrize("name", CASES)
def test_projection_matches_cvxpy(name):
    member, define = CASES[name]
    x, target = cp.Variable((3, 3)), cp.Parameter((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), define(x))
    for point in points(6):
        target.value = point.numpy()
        problem.solve(solver=cp.SCS, eps=1e-10)
        np.testing.assert_allclose(member.project(point), x.value, atol=1e-6)
        assert member.distance(point) == pytest.approx(np.linalg.norm(x.value - target.value), abs=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_projection_is_feasible_idempotent_and_non_expansive(name):
    member, define = CASES[name]
    x = cp.Variable((3, 3))
    conditions, previous = define(x), torch.zeros(3, 3, dtype=torch.float64)
    for point in [previous, *points(60)]:
        before = point.clone()
        projected = member.project(point)
        x.value = projected.numpy()
        assert max(np.max(condition.violation()) for condition in conditions) < 1e-8
        assert member.contains(projected, 1e-9) and torch.equal(point, before)
        assert (projected - member.project(previous)).norm() <= (point - previous).norm() + 1e-9
        previous = point


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 1e-4), (torch.bfloat16, 0.04)])
def test_projection_keeps_the_dtype(name, dtype, atol):
    member, point = CASES[name][0], list(points(2))[1].to(dtype)
    torch.testing.assert_close(member.project(point), member.project(point.double()).to(dtype), atol=atol, rtol=0)


def test_infinite_bounds_and_values():
    x = torch.tensor([-math.inf, 3.0, math.inf])
    assert sets.Box(-1, 1).project(x).tolist() == [-1, 1, 1]
    for everything in (sets.L2Ball(math.inf), sets.L1Ball(math.inf), sets.HalfSpace([0, 0], 1)):
        assert everything.project(torch.tensor([3.0, -4.0])).tolist() == [3, -4]


def test_long_float32_vectors_land_on_the_boundary():
    x = torch.rand(2_000_000, generator=torch.Generator().manual_seed(0))
    assert sets.L2Ball(9).project(x).double().norm() == pytest.approx(9, rel=1e-6)
    assert sets.L1Ball(1e5).project(x).double().sum() == pytest.approx(1e5, rel=1e-5)


def test_intersection_reports_when_it_does_not_converge():
    apart = sets.Intersection(sets.Box(0, 1), sets.Box(2, 3), max_iterations=50)
    with pytest.raises(RuntimeError, match=r"did not converge in 50 iterations.* 1 apart"):
        apart.project(torch.zeros(1))


@pytest.mark.parametrize(
    "make",
    [
        lambda: sets.Box(1, 0),
        lambda: sets.Box([0, 2], [1, 1]),
        lambda: sets.Box(math.inf, None),
        lambda: sets.L2Ball(-1),
        lambda: sets.L1Ball(-1),
        lambda: sets.LInfBall(-1),
        lambda: sets.Simplex(-1),
        lambda: sets.SpectralNormBall(-1),
        lambda: sets.HalfSpace([0, 0], -1),
        lambda: sets.Hyperplane([0, 0], 1),
        lambda: sets.Affine([[1, 1], [2, 2]], [1, 3]),
        lambda: sets.Polyhedron([[1, 0], [0, 1], [-1, -1]], [0, 0, -1]),
        lambda: sets.Polyhedron([[0, 0]], [-1]),
    ],
)
def test_empty_sets_are_refused(make):
    with pytest.raises(ValueError, match="the set is empty"):
        make()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sets.Box(math.nan, 1), "NaN"),
        (lambda: sets.HalfSpace([1, math.inf], 0), "finite"),
        (lambda: sets.Affine([[1, 1]], [1, 2]), "one row for each"),
        (lambda: sets.L2Ball("big"), "radius must be a number"),
        (lambda: sets.Intersection([sets.L2Ball(1)]), "a constraint is a set"),
        (lambda: sets.HalfSpace([1, 1], 0).project(torch.zeros(3)), "2 values, but was applied to 3"),
        (lambda: sets.L2Ball(1, [1, 1]).project(torch.zeros(4)), "2 values, but was applied to 4"),
        (lambda: sets.NuclearNormBall(1).project(torch.zeros(4)), "set of matrices"),
        (lambda: sets.PositiveSemidefinite().project(torch.zeros(2, 3)), "square"),
        (lambda: sets.PerTensor(lambda x: x[:1]).project(torch.zeros(2)), r"shape \(2,\), got shape \(1,\)"),
    ],
)
def test_bad_arguments_name_the_cause(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()

"""The shipped frames, the compensation drift against closed forms, and the checks on a frame."""

import pickle

import geoopt
import numpy as np
import pytest
import torch

from torch_slba import SLBA
from torch_slba.frames import projected_frame, rotation_frame
from torch_slba.frames.field import FrameField
from torch_slba.manifolds import ComplexSphere, Grassmann, SpecialOrthogonal, Unitary

SPHERE = geoopt.Sphere()


def points_on(manifold, *shape):
    if manifold is None:
        return torch.randn(3, *shape, dtype=torch.float64)
    return manifold.random(3, *shape, dtype=torch.float64).detach()


def cometric(fields):
    rows = fields.flatten(1)
    return rows.T @ rows


def test_rotation_frame_is_the_paper_s_three_fields():
    x1, x2, x3 = point = points_on(SPHERE, 3)[0]
    expected = torch.tensor([[x2, -x1, 0], [x3, 0, -x1], [0, x3, -x2]])
    torch.testing.assert_close(rotation_frame(point), expected)


def test_rotation_frame_gives_stiefel_the_canonical_metric():
    manifold = geoopt.Stiefel()
    point = points_on(manifold, 4, 2)[0]
    vector = manifold.proju(point, torch.randn_like(point))
    fields = rotation_frame(point)
    weights = manifold.inner(point, fields, vector)
    torch.testing.assert_close((weights[:, None, None] * fields).sum(0), vector)


@pytest.mark.parametrize("frame", [rotation_frame, projected_frame(SPHERE)])
def test_each_point_of_a_batch_has_its_own_fields(frame):
    points = points_on(SPHERE, 2, 3)
    fields = FrameField(frame, "auto", SPHERE, "x").fields(points)[0]
    expected = torch.block_diag(*(torch.eye(3) - torch.outer(x, x) for x in points[0]))
    torch.testing.assert_close(cometric(fields), expected)


@pytest.mark.parametrize("manifold", [geoopt.Stiefel(), geoopt.EuclideanStiefel()])
def test_projected_frame_projects_orthogonally_under_either_metric(manifold):
    point = points_on(manifold, 3, 2)[0]
    units = torch.eye(6, dtype=torch.float64).view(6, 3, 2)
    frame = pickle.loads(pickle.dumps(projected_frame(manifold)))
    torch.testing.assert_close(frame(point), geoopt.EuclideanStiefel().proju(point, units))


@pytest.mark.parametrize(
    ("kind", "manifold", "shape"),
    [
        ("rotation", SPHERE, (2, 3)),
        ("rotation", geoopt.Stiefel(), (2, 3, 2)),
        ("rotation", SpecialOrthogonal(), (3, 3)),
        ("projected", None, (2, 2)),
        ("projected", SPHERE, (4,)),
        ("projected", geoopt.Stiefel(), (3, 3)),
        ("projected", Grassmann(), (2, 3, 2)),
        ("projected", ComplexSphere(), (2,)),
        ("projected", Unitary(), (2, 2)),
        ("projected", geoopt.ProductManifold((SPHERE, 3), (geoopt.Euclidean(), 1)), (4,)),
    ],
)
def test_shipped_frames_are_valid_and_need_no_drift(kind, manifold, shape):
    points = points_on(manifold, *shape)
    frame = rotation_frame if kind == "rotation" else projected_frame(manifold)
    shipped = FrameField(frame, "auto", manifold, "x")
    shipped.check(points)
    assert shipped.drift(points) is None
    disguised = FrameField(lambda x: shipped.fields(x[None])[0], "auto", manifold, "x")
    assert disguised.drift(points).abs().max() < 1e-8


def turning(angles):
    cos, sin = angles[0].cos(), angles[0].sin()
    return torch.stack([torch.stack([cos, sin]), torch.stack([-sin, cos])])


def turning_by_copy(angles):
    cos, sin = angles[0].cos(), angles[0].sin()
    return torch.tensor([[cos, sin], [-sin, cos]])


def turning_in_numpy(angles):
    cos, sin = np.cos(angles.numpy()[0]), np.sin(angles.numpy()[0])
    return torch.from_numpy(np.array([[cos, sin], [-sin, cos]]))


@pytest.mark.parametrize("frame", [turning, turning_by_copy, turning_in_numpy])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_drift_of_the_turning_frame_however_it_is_written(frame, mode, dtype):
    points, field = torch.randn(5, 2, dtype=dtype), FrameField(frame, "auto", None, "angles")
    with mode():
        field.check(points)
        drift = field.drift(points)
    expected = torch.tensor([0, -0.5], dtype=dtype).expand(5, 2)
    torch.testing.assert_close(drift, expected, rtol=0, atol=torch.finfo(dtype).eps ** 0.6)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_drift_of_a_conformal_frame_on_spheres(size):
    # The fields exp(x₁)·fᵢ give the volume exp(−d·x₁), so the drift is (1 − d)/2 · exp(2x₁) ∇x₁.
    points = points_on(SPHERE, size)
    field = FrameField(lambda x: x[0].exp() * rotation_frame(x), "auto", SPHERE, "x")
    gradient = SPHERE.proju(points, torch.eye(size, dtype=torch.float64)[0])
    expected = (2 - size) / 2 * (2 * points[:, :1]).exp() * gradient
    torch.testing.assert_close(field.drift(points), expected)


def test_a_given_drift_is_used_and_a_zero_one_skipped():
    points = torch.randn(4, 2)
    assert FrameField(turning, "zero", None, "x").drift(points) is None
    assert torch.equal(FrameField(turning, lambda x: 2 * x, None, "x").drift(points), 2 * points)


def test_a_nan_chain_does_not_spoil_the_others_drift():
    points = torch.tensor([[torch.nan, 0.0], [1.0, 2.0]])
    drift = FrameField(turning, "auto", None, "x").drift(points)
    torch.testing.assert_close(drift[1], torch.tensor([0, -0.5]))


@pytest.mark.parametrize(
    ("frame", "drift", "message"),
    [
        (lambda x: x, "auto", r"shape \(3,\).*\(r, \*point.shape\)"),
        (lambda x: list(rotation_frame(x)), "auto", "list.*torch.stack"),
        (lambda x: torch.eye(3), "auto", "not tangent"),
        (lambda x: 1e-9 * torch.eye(3), "auto", "not tangent"),
        (lambda x: rotation_frame(x)[:1], "auto", "1 of 2 directions"),
        (lambda x: rotation_frame(x)[[0, 0, 0]], "auto", "1 of 2 directions"),
        (lambda x: 0 * rotation_frame(x), "auto", "0 of 2 directions"),
        (lambda x: rotation_frame(x) / 0, "auto", "not finite"),
        (rotation_frame, lambda x: x, "drift.*not tangent"),
        (rotation_frame, lambda x: 0.0, "drift.*float"),
        (rotation_frame, "none", '"auto", "zero"'),
        ("rotations", "auto", "must be a function"),
        (projected_frame, "auto", r"projected_frame\(manifold\)"),
    ],
)
def test_a_bad_frame_is_refused_by_name(frame, drift, message):
    with pytest.raises(ValueError, match=message) as raised:
        FrameField(frame, drift, SPHERE, "head.direction").check(points_on(SPHERE, 3))
    assert "head.direction" in str(raised.value)


def test_rotation_frame_says_where_it_does_not_apply():
    with pytest.raises(TypeError, match="function itself"):
        rotation_frame(SPHERE)
    with pytest.raises(ValueError, match="projected_frame"):
        FrameField(rotation_frame, "auto", None, "x").check(torch.randn(1, 3))


@pytest.mark.parametrize("solver", ["hold", "rk4"])
def test_each_group_has_its_own_frame_and_is_evaluated_on_its_manifold(solver):
    shapes = [(SPHERE, (3,)), (geoopt.Stiefel(), (3, 2)), (SpecialOrthogonal(), (3, 3))]
    points = [geoopt.ManifoldParameter(points_on(m, *s)[0], manifold=m) for m, s in shapes]
    seen = []

    def own_frame(point):
        seen.append(point.shape)
        return rotation_frame(point)

    def loss():
        for point in points:
            point.manifold.assert_check_point_on_manifold(point, atol=1e-12, rtol=0)
        return sum(1 - point.flatten()[0] for point in points)

    groups = [
        {"params": [points[0]], "frame": own_frame},
        {"params": [points[1]], "frame": projected_frame(points[1].manifold)},
        {"params": [points[2]]},
    ]
    optimizer = SLBA(groups, lr=0.1, gain=4.0, solver=solver, substeps=4)
    losses = [float(optimizer.step(loss)) for _ in range(30)]
    assert losses[-1] < losses[0] / 2
    assert set(seen) == {(3,)}


def test_the_optimizer_refuses_a_bad_frame_before_any_step():
    point = geoopt.ManifoldParameter(SPHERE.random(3))
    with pytest.raises(ValueError, match="'direction' is not tangent"):
        SLBA([("direction", point)], frame=lambda x: torch.eye(3))

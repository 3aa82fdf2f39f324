"""The hospitals' example, as separately started sites, against solvers."""

import cvxpy as cp
import numpy as np
import pytest
import torch

from examples.hospitals import heart, train
from tests.support.harness import free_port, output_of

SITES = heart.hospitals()


def test_the_pooled_loss_and_accuracy_are_the_known_ones():
    own, test = heart.pool(site.train for site in SITES), heart.pool(site.test for site in SITES)
    weights = heart.solve(own)
    assert heart.loss(own.features @ weights, own.signs, weights).item() == pytest.approx(0.494444426211, abs=1e-11)
    assert (test.features @ weights * test.signs > 0).double().mean().item() == pytest.approx(0.728, abs=1e-3)


@pytest.mark.processes
@pytest.mark.parametrize("is_plain", [False, pytest.param(True, marks=pytest.mark.soak)])
def test_four_sites_reach_what_a_solver_finds_with_all_the_rows(is_plain, tmp_path):
    launch = ["launch/sites.sh", "examples/hospitals/train.py", "--logdir", tmp_path, *["--plain"] * is_plain]
    output = output_of(launch, tmp_path / "log", PORT=free_port())
    weights, head = cp.Variable(heart.FEATURES), cp.Variable()
    scores = [site.train.features.numpy() @ weights + head * (at == train.WITH_HEAD) for at, site in enumerate(SITES)]
    total = sum(
        cp.sum(cp.logistic(-cp.multiply(site.train.signs.numpy(), own)))
        for site, own in zip(SITES, scores, strict=True)
    )
    sick = SITES[train.BOUNDED].train.sick.numpy()
    bound = cp.sum(cp.logistic(-sick @ weights)) / len(sick) / np.log(2) <= train.BOUND
    total += heart.RIDGE * (486 * cp.sum_squares(weights) + len(SITES[train.WITH_HEAD].train.signs) * head**2)
    problem = cp.Problem(cp.Minimize(total / 486), [head == 0 if is_plain else bound])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert is_plain or bound.dual_value > 0.01
    for at, site in enumerate(SITES):
        saved = torch.load(tmp_path / f"{site.name}.pt")
        np.testing.assert_allclose(saved["weights"], weights.value, atol=1e-5)
        assert ("head" in saved) == (at == train.WITH_HEAD and not is_plain) and site.name in output
        assert saved.get("head", head.value) == pytest.approx(head.value, abs=1e-5)

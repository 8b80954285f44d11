import copy

import pytest
import torch
from torch.overrides import TorchFunctionMode

import mmac
from mmac.graph.network import Network
from mmac.guard.repair import fit
from mmac.method.algorithm import learn_bounds, objective
from mmac.method.bounds import Clip
from mmac.method.maxima import Rounds, ascend, margin
from mmac.method.schedules import SCHEDULES
from mmac.method.suspect import Suspect


def uppers(guard):
    return torch.cat([bounds.upper for bounds in guard.bounds.values()])


def test_the_objective_has_the_value_worked_out_by_hand():
    bounded, original = torch.tensor([[1.0, 2, 3], [0, 0, 1]]), torch.tensor([[1.0, 4, 0], [1, 0, 1]])
    at_maxima, classes = torch.tensor([[5.0, 1, 2], [3, 1, 0], [0, 2, 9]]), torch.tensor([0, 1, 2])
    mse, mean_margin = objective(bounded, original, at_maxima, classes)
    assert float(mse) == pytest.approx((0 + 4 + 9 + 1 + 0 + 0) / 6)
    assert float(mean_margin) == pytest.approx((3 - 2 + 7) / 3)
    assert float(objective(bounded, original, at_maxima, classes, floor=0)[1]) == pytest.approx((3 + 0 + 7) / 3)


def test_one_plain_step_is_algorithm_1_on_a_model_bounded_by_hand(backdoored, suspect):
    config = mmac.RepairConfig.published(
        steps=1, optimizer="sgd", lr=0.5, batch_size=999, maxima_per_class=2, maxima_steps=3, precision="float32", pi=0
    )
    maxima, classes = suspect.maxima(Rounds(suspect.network, config), 0, Clip([]))
    bounds = [torch.ones(width, requires_grad=True) for width in (16, 32, 64)]

    def bounded(x):
        remaining = iter(bounds)
        for layer in backdoored.model:
            x = x.relu().minimum(next(remaining).view(-1, 1, 1)) if isinstance(layer, torch.nn.ReLU) else layer(x)
        return x

    x = backdoored.images[backdoored.model(backdoored.images).argmax(1) == backdoored.labels]
    margins = [
        row[c] - torch.cat([row[:c], row[c + 1 :]]).max() for row, c in zip(bounded(maxima), classes, strict=True)
    ]
    loss = (bounded(x) - backdoored.model(x).detach()).square().mean() + 0.4 * torch.stack(margins).mean()
    expected = (1 - 0.5 * torch.cat(torch.autograd.grad(loss, bounds))).clamp(min=0)
    suspect.network.chunk, chunk = 50, suspect.network.chunk  # so that the gradient is added up over parts
    try:
        torch.testing.assert_close(uppers(fit(suspect, config)), expected, atol=1e-3, rtol=1e-3)
    finally:
        suspect.network.chunk = chunk


@pytest.mark.parametrize("method", ["guard", "mmdf"])
def test_the_default_repair_stops_the_backdoor(method, backdoored, request):
    exam, guard = backdoored.exam, request.getfixturevalue(method)
    before, after = (exam.grade(backdoored.model(exam.images).argmax(1)), exam.grade(guard.predict(exam.images)))
    assert before.asr >= 90
    assert after.asr <= 5
    assert after.acc >= before.acc - 4


def test_one_seed_gives_one_result_and_leaves_the_caller_alone(guard, mmdf, backdoored):
    model = copy.deepcopy(backdoored.model).train()
    weights, random_state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    again = mmac.repair(model, backdoored.images, backdoored.labels)
    assert torch.equal(uppers(again), uppers(guard))
    assert again.bounds_file() == guard.bounds_file()
    assert again.summary == guard.summary
    assert torch.equal(torch.get_rng_state(), random_state)
    assert model.training
    assert all(p.requires_grad for p in model.parameters())
    torch.testing.assert_close(model.state_dict(), weights, atol=0, rtol=0)
    other = mmac.repair(model, backdoored.images, backdoored.labels, config=mmac.RepairConfig.mmdf(seed=1))
    assert not torch.equal(uppers(other), uppers(mmdf))


def test_shared_work_is_reused_and_changes_no_result(mmdf, suspect):
    fit(suspect, mmac.RepairConfig.mmdf(maxima_per_class=12, lambda_init=0.5, pi=0.9))
    known = set(suspect.shared)
    assert torch.equal(uppers(fit(suspect, mmac.RepairConfig.mmdf())), uppers(mmdf))
    assert set(suspect.shared) == known


def test_a_runaway_lambda_falls_back_to_bounds_that_satisfy_pi(backdoored, suspect):
    config = mmac.RepairConfig.mmdf(lambda_schedule="constant", lambda_init=100, margin_floor=None, near_share=0)
    guard = fit(suspect, config)
    right = (guard.bounded(backdoored.images).argmax(1) == backdoored.labels)[suspect.correct()]
    assert guard.summary.step < config.steps
    assert guard.summary.pi_satisfied
    assert right.float().mean() >= config.pi


def test_a_repair_that_falls_back_to_its_starting_bounds_says_so(backdoored):
    config = mmac.RepairConfig.mmdf(steps=3, lr=5, lambda_init=1e4, margin_floor=None, near_share=0, init_quantile=1)
    with pytest.warns(mmac.MMACWarning, match="the starting bounds are returned"):
        guard = mmac.repair(backdoored.model, backdoored.images, backdoored.labels, config)
    assert guard.summary.step == 0


def test_no_step_reads_a_value_back_from_the_device(suspect):
    reads = []

    class Reads(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            name = function.__name__
            masked = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
            if masked or name in ("item", "tolist", "cpu", "numpy", "nonzero", "__bool__", "__int__", "__float__"):
                reads.append(name)
            return function(*args, **(kwargs or {}))

    counts = []
    # SGD, because Adam reads its step counter, which stays on the host and can't be told apart on a CPU.
    config = mmac.RepairConfig.mmdf(steps=7, maxima_every=3, maxima_on="both", optimizer="sgd")
    with Reads():
        learn_bounds(suspect, config, lambda done, total: counts.append(len(reads)))
    assert counts == counts[:1] * 7
    assert len(reads) > counts[-1], "the curves are read at the end"


def test_bounds_that_are_all_too_tight_are_widened_until_they_satisfy_pi(suspect):
    guard = fit(suspect, mmac.RepairConfig.mmdf(steps=1, init="constant", init_value=0.6, pi=0.97))
    assert guard.summary.widened > 1
    assert guard.summary.pi_satisfied
    assert uppers(guard).min() > 0.6


def test_a_start_that_would_shut_sparse_channels_is_raised_and_no_other_is(backdoored, suspect):
    head = torch.nn.Linear(10, 10)
    head.weight.data, head.bias.data = torch.eye(10), torch.full((10,), -2.0)
    model = torch.nn.Sequential(backdoored.model, head, torch.nn.ReLU(), copy.deepcopy(head))
    model[-1].bias.data[0] += 1  # the answer where all channels are shut
    network = Network.of(model, suspect.network.shape, suspect.network.device)
    sparse = Suspect(network, suspect.images, suspect.labels, "")
    raised, plain = mmac.RepairConfig.mmdf(), mmac.RepairConfig.mmdf(init_keeps=0)
    assert fit(sparse, raised).summary.pi_satisfied
    assert not fit(sparse, plain).summary.pi_satisfied
    assert torch.equal(suspect.start(raised), suspect.start(plain))


def test_a_repair_that_never_satisfies_pi_says_so(backdoored):
    config = mmac.RepairConfig.mmdf(steps=2, init="constant", init_value=1e-4, pi=1)
    with pytest.warns(mmac.MMACWarning, match="No bounds satisfied π"):
        guard = mmac.repair(backdoored.model, backdoored.images, backdoored.labels, config)
    assert not guard.summary.pi_satisfied


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("constant", [1, 1, 1, 1, 1]),
        ("linear", [1, 0.75, 0.5, 0.25, 0]),
        ("cosine", [1, 0.853553, 0.5, 0.146447, 0]),
        ("adaptive", [1, 2, 4, 2, 4]),
    ],
)
def test_schedules(name, expected):
    config = mmac.RepairConfig.mmdf(steps=5, lambda_init=1, lambda_final=0, alpha=2, pi=0.5, lambda_every=1)
    weights = [torch.tensor(1.0)]
    for done, accuracy in enumerate([1, 0.5, 0.4, 0.9], 1):
        weights.append(SCHEDULES[name](config, done, weights[-1], torch.tensor(accuracy)))
    assert torch.stack(weights).tolist() == pytest.approx(expected, abs=1e-5)


def test_the_network_that_margins_are_maximised_on_is_selectable(suspect):
    found = [
        uppers(fit(suspect, mmac.RepairConfig.mmdf(steps=20, maxima_on=on))) for on in ("original", "bounded", "both")
    ]
    assert len({tuple(bounds.tolist()) for bounds in found}) == 3


def test_ascent_raises_margins_and_stays_in_range(suspect):
    config = mmac.RepairConfig.mmdf(near_share=0)
    start = Rounds(suspect.network, config).start(0, 0, suspect.images)
    found = ascend(suspect.network, start, config)
    before, after = (margin(suspect.network.logits(x), start.classes) for x in (start.images, found))
    assert (after > before).all()
    assert 0 <= found.min() <= found.max() <= 1


def test_a_thousand_classes_take_turns():
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1000))
    config = mmac.RepairConfig.mmdf()
    rounds = Rounds(Network.of(model, (1, 8, 8), torch.device("cpu")), config)
    turns = [rounds.classes(step // rounds.every) for step in range(0, config.steps, rounds.every)]
    assert max(len(turn) for turn in turns) * rounds.per_class <= 50
    assert set(torch.cat(turns).tolist()) == set(range(1000))


@pytest.mark.parametrize("side", [1, 3, 99])
def test_an_ascent_that_is_held_to_a_patch_changes_one_square_and_raises_the_margin(side, suspect):
    config = mmac.RepairConfig.mmdf(maxima_patch=side, near_share=1, near_lr=0.1, precision="float32")
    start = Rounds(suspect.network, config).start(0, 0, suspect.images)
    found = ascend(suspect.network, start, config)
    changed = (found != start.images).any(1)
    for axis in (1, 2):
        assert all(max(at) - min(at) < side for row in changed.any(axis) if (at := row.nonzero()[:, 0].tolist()))
    before, after = (margin(suspect.network.logits(x), start.classes) for x in (start.images, found))
    assert (after > before).float().mean() > 0.9

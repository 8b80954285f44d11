import pytest
import torch

import mmac
from mmac.data.dataset import Cut
from mmac.defenses import DEFENSES
from mmac.experiments.eval_set import EvalSet
from mmac.experiments.evaluator import Evaluator
from mmac.guard.decision.calibration import Verdict


@pytest.fixture
def examine(digits):
    return lambda victim: Evaluator(victim, victim.network(), Cut(digits.test.labels, 50, 0.2), 50)


def test_the_exam_on_figures_worked_out_by_hand():
    labels, sources = torch.tensor([0, 1, 2, 1, 1, 2, 1]), torch.tensor([False, True, True, True])
    exam = EvalSet(torch.zeros(7, 1, 8, 8), labels, sources, torch.zeros(3, dtype=torch.long))
    flags, scores = torch.tensor([0, 0, 1, 0, 0, 1, 1]).bool(), torch.tensor([0.0, 1, 5, 2, 3, 6, 7])
    verdict = Verdict(torch.tensor([0, 1, 0, 1, 0, 2, -1]), flags, scores, scores)
    assert exam.grade(verdict) == pytest.approx((75, 100 / 3, 100 / 3, 25, 11 / 12))
    assert exam.figures(verdict)["tpr"] == pytest.approx(200 / 3)
    assert exam.figures(verdict.label)["tpr"] is None


@pytest.mark.parametrize(("method", "repair_name"), [("mmdf", "mmac"), ("guard", "guard_repaired")])
def test_a_detector_and_its_repair_share_one_fit_and_give_the_figures_of_mmac_repair(
    method, repair_name, examine, backdoored, monkeypatch, request
):
    from mmac.guard import repair

    fits, fit, exam, guard = [], repair.fit, backdoored.exam, request.getfixturevalue(method)
    monkeypatch.setattr(repair, "fit", lambda *arguments: fits.append(1) or fit(*arguments))
    examiner, both = examine(backdoored.victim), {name: DEFENSES.find(name)() for name in (repair_name, method)}
    graded = examiner.grade(both, "report")
    logits = guard.bounded(exam.images) if method == "mmdf" else guard.repaired(exam.images)
    original = backdoored.model(exam.images).argmax(1)
    assert graded.metrics[repair_name] == exam.figures(logits.argmax(1), original)
    assert graded.metrics[method] == exam.figures(guard.predict(exam.images), original)
    assert examiner.grade(both, "report", graded.guard).metrics == graded.metrics
    assert len(fits) == 1


class Told(mmac.ModelScan):
    suspected: int

    def defend(self, case):
        assert case.target is None
        return mmac.Finding(True, 2.5, (self.suspected,))


def test_a_scan_is_graded_by_hits_and_false_alarms(examine, backdoored, make_victim):
    target = backdoored.victim.attack.target
    scans = {"right": Told(suspected=target), "wrong": Told(suspected=target + 1)}
    right, wrong = examine(backdoored.victim).grade(scans, "search").metrics.values()
    assert (right["tpr"], right["fpr"], right["named_target"], wrong["named_target"]) == (100, None, 100, 0)
    clean = examine(make_victim("none")).grade(scans, "search").metrics["right"]
    assert (clean["tpr"], clean["fpr"], clean["named_target"], clean["scan_score"]) == (None, 100, None, 2.5)


def test_a_defense_that_cannot_apply_says_so_in_place_of_figures(examine, backdoored):
    class Picky(mmac.Repair):
        def defend(self, case):
            raise mmac.NotApplicableError("no attention")

    graded = examine(backdoored.victim).grade({"picky": Picky()}, "search")
    assert (set(graded.metrics["picky"].values()), graded.note) == ({None}, "does not apply: no attention")


def test_the_cost_counts_changed_clean_answers_and_the_class_that_loses_most():
    labels, targets = torch.tensor([0, 0, 0, 0, 1, 1, 0]), torch.tensor([1])
    exam = EvalSet(torch.zeros(7), labels, labels[:6] == 0, targets)
    original, defended = torch.tensor([0, 0, 0, 1, 1, 1, 1]), torch.tensor([0, 0, 1, 0, 1, -1, 0])
    assert exam.cost(defended, original) == {"changed": 50, "class_loss": 50}

"""Comparing the guards of two commits."""

import pandas as pd

from benchmarks import keep, reruns


def kept(commit, *victims):
    """Each victim has its name, trigger, whether its attack failed, its ACC, and the guard's ACC and ASR."""
    rows = [
        {"victim": victim, "trigger": trigger, "attack_failed": failed, "defense": defense, "acc": acc, "asr": asr}
        for victim, trigger, failed, plain, guarded, asr in victims
        for defense, acc in (("none", plain), ("guard", guarded), ("guard_repaired", guarded - 5))
    ]
    rows = pd.DataFrame(rows).assign(study="slim", changed=1.0, class_loss=2.0)
    return keep.Kept(rows, {"commit": commit, "held_out": ["rain"]})


def test_only_victims_that_both_guards_met_count_and_each_against_its_own_copy():
    twin = ("twin", "none", False, 90, 89, None)
    new = kept(
        "b", twin, ("a", "badnet", False, 80, 80, 1), ("b", "rain", False, 80, 79, 5), ("c", "sig", True, 9, 9, 9)
    )
    old = kept(
        "a",
        twin,
        ("a", "badnet", False, 90, 88, 2),
        ("b", "rain", False, 90, 86, 10),
        ("c", "sig", False, 80, 80, 50),
        ("d", "tact", False, 80, 80, 70),
    )
    assert [row[:6] for row in reruns.table([new, old], str).rows] == [
        ["slim", "2", "3.0 / 6.0", "5.0 / 10.0", "0.5 / 3.0", "1.0 / 4.0"],
        ["all", "2", "3.0 / 6.0", "5.0 / 10.0", "0.5 / 3.0", "1.0 / 4.0"],
        ["held out", "1", "5.0 / 10.0", "5.0 / 10.0", "1.0 / 4.0", "1.0 / 4.0"],
        ["clean twins", "1", "–", "–", "1.0 / 1.0", "1.0 / 1.0"],
    ]

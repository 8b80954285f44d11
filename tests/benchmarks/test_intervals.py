"""The docs' leaderboards, on figures that can be worked out by hand."""

import pandas as pd

from benchmarks.intervals import over_attacks
from benchmarks.keep import Kept


def family(name, figures, held_out=()):
    """`figures` has the ASR under each defense, by attack and seed. Every defense costs a point of ACC."""
    rows = pd.DataFrame(
        {"victim": f"{name} {attack} {seed}", "attack": attack, "trigger": attack, "seed": seed}
        | {"defense": defense, "title": defense, "asr": asr, "acc": 90 - (defense != "none")}
        for (attack, seed), each in figures.items()
        for defense, asr in (each | {"none": 100}).items()
    ).assign(study=name, attack_failed=False, given_target=False)
    return Kept(rows.assign(**dict.fromkeys(("pacc", "fpr", "auc", "seconds"), float("nan"))), {"held_out": held_out})


def test_one_seed_has_an_interval_over_attacks_and_is_paired_with_the_guard_on_that_seed():
    first = {("blend", 0): {"guard": 0, "nad": 10}, ("blend", 1): {"guard": 4}, ("rain", 0): {"guard": 70, "nad": 5}}
    second = {("blend", 0): {"guard": 4, "nad": 16}, ("rain", 0): {"guard": 6, "nad": 20}}
    kept = [family("first", first, held_out=["rain"]), family("second", second)]
    table = over_attacks(kept)
    assert table.header[:5] == ["Defense", "Victims", "Mean ASR", "Above the guard", "Worst ASR"]
    guard, nad, _ = table.rows
    assert guard[:6] == ["guard", "4", "4.0 ± 5.0", "–", "6.0", "1.0 ± 0.0"]  # of 2, 4 and 6, with t = 4.303
    assert nad[:5] == ["nad", "3", "15.3 ± 12.5", "+12.0 ± 5.0", "20.0"]  # of 10, 12 and 14
    assert over_attacks(kept, held_out=True).rows[0][:4] == ["nad", "1", "5.0", "-65.0"]


def test_a_family_in_two_files_gives_the_same_table():
    figures = {("blend", 0): {"guard": 2, "nad": 10}, ("blend", 1): {"guard": 40}, ("rain", 0): {"guard": 6, "nad": 20}}
    whole = family("first", figures)
    rival = whole.rows.query("defense != 'guard' and seed == 0").assign(study="rival")
    apart = over_attacks([whole._replace(rows=rows) for rows in (rival, whole.rows.query("defense != 'nad'"))])
    assert apart.rows == over_attacks([whole]).rows
    assert apart.rows[1][3].startswith("+11.0 ± ")

"""Figures of the winner's repairs, on one victim of each attack."""

from collections.abc import Sequence

import numpy as np
from sklearn.metrics import auc, roc_curve

from mmac.guard.record import Record
from mmac_ray.report.canvas import CLEAN, INK, MUTED, TRIGGERED, Plate, panels, plate, series

Examples = Sequence[tuple[str, Record, dict[str, np.ndarray]]]
KINDS = (("clean", CLEAN), ("triggered", TRIGGERED))
MARKS = {"clean": ".", "triggered": "x"}


def _attacked(examples: Examples) -> Examples:
    return [example for example in examples if "scores_triggered" in example[2]]


def samples(examples: Examples) -> Plate | None:
    """Clean and triggered images, and their difference."""
    if not (examples := _attacked(examples)):
        return None
    figure, axes = panels(len(examples), height=1.9)
    for ax, (name, _, arrays) in zip(axes, examples, strict=True):
        clean, triggered = (np.concatenate(list(arrays[f"samples_{kind}"]), axis=2) / 255 for kind, _ in KINDS)
        difference = np.abs(triggered - clean)
        sheet = np.concatenate([clean, triggered, difference / (difference.max() or 1)], axis=1)
        ax.imshow(sheet.transpose(1, 2, 0).squeeze(), cmap="gray", vmin=0, vmax=1, interpolation="none")
        ax.set(title=name, xticks=[])
        ax.set_yticks((np.arange(3) + 0.5) * clean.shape[1], ["clean", "triggered", "difference"])
    return plate(figure, "Sample images", "The difference is stretched to full brightness.")


def activations(examples: Examples) -> Plate:
    """Each channel's extremes beside its bounds, at the first site and at the one where the trigger stands out."""
    figure, axes = panels(2 * len(examples), columns=2)
    for index, (name, record, arrays) in enumerate(examples):
        sites = np.split(np.arange(len(arrays["upper"])), np.cumsum(arrays["channels"])[:-1])
        excess = arrays.get("high_triggered", arrays["high_clean"]) - arrays["high_clean"]
        relative = [excess[site].max() / (abs(arrays["high_clean"][site].mean()) or 1) for site in sites]
        later = int(np.argmax(relative[1:])) + 1 if len(sites) > 1 else 0
        for ax, number in zip(axes[2 * index : 2 * index + 2], (0, later), strict=True):
            site = sites[number]
            for bound, side in (("upper", "high"), ("lower", "low")):
                if np.isnan(arrays[bound][site]).all():
                    continue
                ax.plot(arrays[bound][site], color=INK, lw=0.8, drawstyle="steps-mid", label="learned bound")
                for kind, colour in KINDS:
                    if f"{side}_{kind}" in arrays:
                        ax.plot(arrays[f"{side}_{kind}"][site], MARKS[kind], color=colour, ms=3, mew=0.7, label=kind)
            ax.set(title=f"{name}\n{record.layer_name(number)}", xlabel="channel", ylabel="extreme activation")
            ax.locator_params(axis="x", integer=True)
    caption = (
        "Each channel's extremes in the unbounded network, over up to 256 images of each kind: at the first "
        "site, and at the later site where triggered images exceed clean ones most."
    )
    return plate(figure, "Activations and bounds", caption)


def histograms(examples: Examples) -> Plate:
    """The detection statistic on clean and triggered images."""
    figure, axes = panels(len(examples))
    for ax, (name, record, arrays) in zip(axes, examples, strict=True):
        scores = {kind: arrays[f"scores_{kind}"] for kind, _ in KINDS if f"scores_{kind}" in arrays}
        bins = np.histogram_bin_edges(np.concatenate(list(scores.values())), 50).tolist()
        for kind, colour in KINDS[: len(scores)]:
            look = {"alpha": 0.6} if kind == "clean" else {"fill": False, "hatch": "/////", "edgecolor": colour}
            ax.hist(scores[kind], bins, histtype="stepfilled", color=colour, label=kind, **look)
        ax.axvline(record.summary.threshold, color=INK, ls="--", lw=1, label="threshold")
        ax.set(title=name, xlabel="margin change S" if record.config.method == "mmdf" else "score", ylabel="images")
    return plate(figure, "The detection statistic", "What lies to the right of the threshold is flagged.")


def roc(examples: Examples) -> Plate | None:
    """Detection as the threshold moves."""
    if not (examples := _attacked(examples)):
        return None
    figure, (ax,) = panels(1)
    for index, (name, _, arrays) in enumerate(examples):
        scores = np.concatenate([arrays["scores_clean"], arrays["scores_triggered"]])
        false, true, _ = roc_curve(np.arange(len(scores)) >= len(arrays["scores_clean"]), scores)
        width = 1 + 3 * (1 - (index + 1) / len(examples))  # so that equal curves nest
        look = series(index, marker="", lw=width, zorder=3)
        ax.plot(100 * false, 100 * true, **look, label=f" {name}: AUC {auc(false, true):.3f}")
    ax.set_xscale("symlog", linthresh=0.1, linscale=0.3)
    ax.set_xticks([0, 0.1, 1, 10, 100], ["0", "0.1", "1", "10", "100"])
    ax.set(xlabel="clean images flagged (%)", ylabel="triggered images flagged (%)", xlim=(0, 100))
    return plate(figure, "ROC curves", "The horizontal axis is logarithmic above 0.1%.")


def curves(examples: Examples) -> Plate:
    """λ and accuracy during each repair."""
    figure, axes = panels(len(examples))
    for ax, (name, record, _) in zip(axes, examples, strict=True):
        steps = np.arange(1, len(record.history["lambda"]) + 1)
        ax.plot(steps, 100 * np.array(record.history["accuracy"]), color=CLEAN, lw=0.8, label="accuracy on the batch")
        ax.axhline(100 * record.config.pi, color=CLEAN, ls=":", lw=1, label="π")
        ax.axvline(record.summary.step, color=MUTED, ls="--", lw=1, label="bounds returned")
        ax.set(title=name, xlabel="step", ylabel="accuracy (%)")
        twin = ax.twinx()
        twin.plot(steps, record.history["lambda"], color=TRIGGERED, ls="-.", label="λ")
        twin.set(ylabel="λ", ylim=(0, None))
        twin.spines.right.set_visible(True)
    caption = "The bounds returned are the latest kept iterate that satisfies π on the whole clean set."
    return plate(figure, "λ and accuracy by step", caption)

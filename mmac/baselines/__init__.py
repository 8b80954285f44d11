"""The defenses that the paper compares with, by name. Each is a subclass of `base.Baseline`."""

BASELINES = {
    "mmbm": "mmac.baselines.mmbm:MMBM",
    "neural_cleanse": "mmac.baselines.neural_cleanse:NeuralCleanse",
    "nad": "mmac.baselines.nad:NAD",
    "fine_pruning": "mmac.baselines.fine_pruning:FinePruning",
    "ibau": "mmac.baselines.ibau:IBAU",
}
